// The root entry loads no Node module, driver or CLI code, so it runs in browsers and workers too.

export { streamUrl } from "./http/streamUrl.js"
export { Body } from "./model/Body.js"
export { Checkpoint } from "./model/Checkpoint.js"
export { Entity } from "./model/Entity.js"
export type {
  Change,
  Decoded,
  DecodeOptions,
  ExtraHeaders,
  FeedEntity,
  FeedEntityHeader,
  NewRecord,
  Operation,
  SnapshotEntityHeader
} from "./model/Entity.js"
export {
  BodyError,
  CollectedErrors,
  ContentIdNotFound,
  FeedNotOldEnough,
  FoldError,
  HistoryGone,
  HttpError,
  InvalidInput,
  LimitExceeded,
  PageFormatError,
  RecordError,
  RepositoryError,
  SnapshotIndexError,
  StreamError
} from "./model/errors.js"
export type { FeedError, PageError, SnapshotError } from "./model/errors.js"
export { ContentId, PageId, SnapshotId, StreamId } from "./model/ids.js"
export type { JsonSchema } from "./model/JsonSchema.js"
export { Metrics } from "./model/Metrics.js"
export { Offset } from "./model/Offset.js"
export type { FeedPageHeader, Page, PageEvent, SnapshotPageHeader, StreamingPage } from "./model/Page.js"
export { SnapshotIndex } from "./model/SnapshotIndex.js"
export type { SnapshotIndexEncoded } from "./model/SnapshotIndex.js"
export { StartFrom } from "./model/StartFrom.js"
export type { StreamSummary } from "./model/StreamSummary.js"
export type { StreamTable, TableDescription } from "./model/TableDescription.js"
export { tenantStream } from "./wire/tenants.js"
export type { TenantValue } from "./wire/tenants.js"

export { FeedConsumer } from "./consumer/FeedConsumer.js"
export type { FeedConsumerOptions, FeedPage, FollowOptions } from "./consumer/FeedConsumer.js"
export type { Finding } from "./consumer/Finding.js"
export { SnapshotConsumer } from "./consumer/SnapshotConsumer.js"
export type { SnapshotConsumerOptions, SnapshotPage } from "./consumer/SnapshotConsumer.js"
export type { IndexError } from "./consumer/SnapshotConsumer.js"
export { StreamClient } from "./consumer/StreamClient.js"
export type { MessageBatch, ReadOptions } from "./consumer/StreamClientTypes.js"
export type { CompactOptions, PublishSnapshotOptions } from "./consumer/StreamClientTypes.js"
export type { BootstrapEvent, StreamSnapshot } from "./consumer/StreamClientTypes.js"
export type { AppendOptions, CreateOptions, StreamInfo, WriteError } from "./consumer/StreamClientTypes.js"
export { verify } from "./consumer/verify.js"
export type { ClientOptions } from "./http/ClientOptions.js"

export { MemoryStore } from "./storage/MemoryStore.js"
export {
  FeedEntityIndex,
  FeedEntityRepository,
  FeedPageRepository,
  SnapshotRepository,
  StreamRepository
} from "./storage/repositories.js"
export type { Store } from "./storage/Store.js"
export { StoreCoordinator } from "./storage/StoreCoordinator.js"
export { SnapshotRecord, StreamRecord } from "./storage/storedRecords.js"
export type {
  PageAssignment,
  PageRecord,
  StoredEntity,
  StoredEntityHeader,
  WriterRecord
} from "./storage/storedRecords.js"
export type { StoreEvent } from "./storage/StoreEvent.js"

export type { PublishedSnapshot } from "./log/PublishedSnapshot.js"
export { Compaction } from "./producer/Compaction.js"
export type { CompactionOptions, ScheduledCompactionOptions } from "./producer/Compaction.js"
export { FeedProducer } from "./producer/FeedProducer.js"
export type { FeedProducerOptions, PublishError } from "./producer/FeedProducer.js"
export { SnapshotProducer } from "./producer/SnapshotProducer.js"
export type { ProduceOptions, SnapshotProducerOptions } from "./producer/SnapshotProducer.js"
export type { Patcher } from "./records/RecordOptions.js"

export type { RecordOptions } from "./records/RecordOptions.js"
export { ReplicaSink } from "./replication/ReplicaSink.js"
export type { AtLeastOnceOptions, MemorySink } from "./replication/ReplicaSink.js"
export { Replicator } from "./replication/Replicator.js"
export type {
  EventOptions,
  ReplicaEvent,
  ReplicaSource,
  ReplicaStatus,
  ReplicationError,
  ReplicatorOptions,
  RunOptions
} from "./replication/ReplicatorTypes.js"

export { Collection } from "./collection/Collection.js"
export type { CollectionService } from "./collection/Collection.js"
export type {
  CollectionGroup,
  GroupPublisher,
  GroupPublisherOptions,
  GroupReplica,
  GroupService
} from "./collection/CollectionGroupTypes.js"
export type {
  CollectionError,
  CollectionOptions,
  CollectionPublisher,
  CollectionPublisherOptions,
  CollectionReplica,
  CollectionReplicaOptions,
  RecordChange,
  TenantCollectionOptions
} from "./collection/CollectionTypes.js"
