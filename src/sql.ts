export type {
  CaptureCheckOptions,
  CaptureDifference,
  InstalledCapture,
  ManyTablesCaptureOptions,
  TableCaptureOptions
} from "./capture/CaptureTypes.js"
export { TableCapture } from "./capture/TableCapture.js"
export { SqlCollection } from "./collection/SqlCollection.js"
export type { SqlCollectionOptions, SqlGroupOptions } from "./collection/SqlCollection.js"
export { SqlSink } from "./replication/SqlSink.js"
export type {
  ColumnSinkOptions,
  ReplicaDifference,
  SqlSinkError,
  SqlSinkOptions,
  TablesSinkOptions,
  VerifyReplicaOptions
} from "./replication/SqlSinkTypes.js"
