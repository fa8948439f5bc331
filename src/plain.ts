// For programs on Effect 4 or without Effect. No declaration that this entry leads to may name a type of Effect's.

export { streamUrl } from "./http/streamUrl.js"
export type { ConnectionOptions, RecordKey } from "./plain/ConnectionTypes.js"
export { openPublisher } from "./plain/Publisher.js"
export type { Publisher, Write } from "./plain/Publisher.js"
export { openReplica } from "./plain/Replica.js"
export { ReplicationError } from "./plain/ReplicationError.js"
export type {
  Change,
  Changes,
  Replica,
  ReplicaOptions,
  ReplicaStatus,
  Table,
  TablesReplica
} from "./plain/ReplicaTypes.js"
export { tenantStream } from "./plain/Tenants.js"
