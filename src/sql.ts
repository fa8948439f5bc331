export { SqlSink } from "./replication/SqlSink.js"
export type { SqlSinkOptions } from "./replication/SqlSink.js"
export type { ReplicaDifference, SqlSinkError } from "./replication/SqlSinkTypes.js"
