export { SqlSink } from "./replication/SqlSink.js"
export type { ReplicaDifference, SqlSinkError, SqlSinkOptions } from "./replication/SqlSink.js"
