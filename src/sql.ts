export { SqlSink } from "./replication/SqlSink.js"
export type { SqlSinkError, SqlSinkOptions } from "./replication/SqlSink.js"
