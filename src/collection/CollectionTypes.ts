import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type * as Stream from "effect/Stream"
import type { EntityLimitOptions, PageLimitOptions } from "../log/LogOptions.js"
import type { BodyError, FoldError, InvalidInput, RecordError, RepositoryError } from "../model/errors.js"
import type { JsonSchema } from "../model/JsonSchema.js"
import type { PublishError } from "../producer/FeedProducer.js"
import type { ReplicaStatus, ReplicationError, ReplicatorOptions } from "../replication/ReplicatorTypes.js"
import type { TenantValue } from "../wire/tenants.js"

/** The fields that can be part of a key: those that every value has. */
export type KeyField<A> = { [F in keyof A]-?: undefined extends A[F] ? never : F }[keyof A] & string

/** What a collection is. */
export interface CollectionOptions<Name extends string, A, K extends keyof A, R = never> {
  /** `bucket/stream`. */
  readonly stream: Name
  /** The stream's name for this collection, if the stream has several. */
  readonly table?: string | undefined
  /** A struct or a class whose encoded form is JSON. */
  readonly schema: JsonSchema<A, R>
  /** The field that names a record, or several, as in the stream's key. Each must encode to a string, a number or a boolean. */
  readonly key: K | readonly [K, ...Array<K>]
}

/** What a collection is that each tenant has its own of. */
export interface TenantCollectionOptions<Bucket extends string, A, K extends keyof A, R = never>
  extends Omit<CollectionOptions<string, A, K, R>, "stream">
{
  /** The bucket that has a stream for each tenant. */
  readonly bucket: Bucket
}

/** Whose records to write or copy. */
export interface TenantOptions {
  /** A collection from `Collection.perTenant` needs this, and any other refuses it. */
  readonly tenant?: TenantValue | undefined
}

/** The fields to change in a record. `undefined` removes an optional one. */
export type Update<A, K extends keyof A> = Partial<Omit<A, K>>

/** Writes a collection. Inside `sql.withTransaction` on the store's client, every write is part of that transaction. */
export interface CollectionPublisher<A, K extends keyof A> {
  /** Adds a record, or replaces the one with its key. */
  readonly put: (value: A) => Effect.Effect<void, PublishError>
  readonly remove: (key: Pick<A, K>) => Effect.Effect<void, PublishError>
  /** Replaces some fields of a record. As in SQL, nothing happens if there is no such record. */
  readonly update: (key: Pick<A, K>, fields: Update<A, K>) => Effect.Effect<void, PublishError>
  /** The batch forms write all or none, and replicas show a batch at once. */
  readonly putAll: (values: Iterable<A>) => Effect.Effect<void, PublishError>
  readonly removeAll: (keys: Iterable<Pick<A, K>>) => Effect.Effect<void, PublishError>
  readonly updateAll: (updates: Iterable<readonly [Pick<A, K>, Update<A, K>]>) => Effect.Effect<void, PublishError>
}

/** How to publish a collection. */
export interface CollectionPublisherOptions<A, E = never, R = never>
  extends PageLimitOptions, EntityLimitOptions, TenantOptions
{
  /** The records that the stream starts with. It runs once in the stream's life, and no replica is ready before. */
  readonly seed?: Iterable<A> | Stream.Stream<A, E, R> | undefined
}

/** What has happened to one record. */
export interface RecordChange<A> {
  /** The record's key, as text. */
  readonly key: string
  readonly before: Option.Option<A>
  readonly after: Option.Option<A>
}

/** Every way in which a collection's replica can fail. */
export type CollectionError = ReplicationError | RecordError | FoldError | BodyError | InvalidInput | RepositoryError

/** A live copy of a collection. Once it has failed, every member fails with the same error. */
export interface CollectionReplica<A, K extends keyof A> {
  readonly get: (key: Pick<A, K>) => Effect.Effect<Option.Option<A>, CollectionError>
  /** All records, in no particular order. */
  readonly values: Effect.Effect<ReadonlyArray<A>, CollectionError>
  /**
   * First the present records, as one array, and then every change, in arrays of whole transactions. A reload arrives
   * as the differences. A subscriber that is more than 10,000 changes behind gets only each record's net change.
   */
  readonly changes: Stream.Stream<ReadonlyArray<RecordChange<A>>, CollectionError>
  /** The present status, and then each new one. */
  readonly status: Stream.Stream<ReplicaStatus, CollectionError>
  /** Returns once the replica holds all that the source had committed before the call. */
  readonly awaitFresh: Effect.Effect<void, CollectionError>
}

/** How to copy a collection. */
export interface CollectionReplicaOptions<R = never> extends ReplicatorOptions, TenantOptions {
  /** Is told of each record that does not decode, which is then left out. Without it, such a record fails the replica. */
  readonly onInvalid?: ((error: RecordError) => Effect.Effect<unknown, never, R>) | undefined
  /** Makes reads fail with an `HttpError` while the replica is further behind than this. By default they go on. */
  readonly maxLag?: Duration.DurationInput | undefined
}
