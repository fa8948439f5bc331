// For programs on Effect 4 or without Effect. No declaration that this entry leads to may name a type of Effect's.

export { streamUrl } from "./http/streamUrl.js"
export type { ConnectionOptions, RecordKey } from "./plain/ConnectionTypes.js"
export { DataReplicationError } from "./plain/DataReplicationError.js"
export { openPublisher } from "./plain/Publisher.js"
export type { Publisher, Write } from "./plain/Publisher.js"
export { openReplica } from "./plain/Replica.js"
export type {
  Changes,
  RecordChange,
  Replica,
  ReplicaOptions,
  ReplicaStatus,
  Table,
  TablesReplica
} from "./plain/ReplicaTypes.js"
export { tenantStream } from "./plain/Tenants.js"
