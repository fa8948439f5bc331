import type { HttpClient } from "@effect/platform/HttpClient"
import type * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import type * as Stream from "effect/Stream"
import type { EntityLimitOptions, PageLimitOptions } from "../log/LogOptions.js"
import type { JsonSchema } from "../model/JsonSchema.js"
import type { PublishError } from "../producer/FeedProducer.js"
import type { ReplicaStatus } from "../replication/ReplicatorTypes.js"
import type { Store } from "../storage/Store.js"
import type {
  CollectionError,
  CollectionReplica,
  CollectionReplicaOptions,
  RecordChange,
  TenantOptions,
  Update
} from "./CollectionTypes.js"

/** Collections, under the names that a group knows them by. */
export type Members = Readonly<
  Record<string, {
    readonly stream: string
    readonly table?: string | undefined
    readonly schema: JsonSchema<unknown, unknown>
    readonly Publisher: { readonly Identifier: unknown; readonly Service: unknown }
    readonly Replica: { readonly Identifier: unknown; readonly Service: unknown }
  }>
>

type Member = Members[string]

type ValueOf<C extends Member> = C["schema"]["Type"]

type KeyOf<C extends Member> = C["Replica"]["Service"] extends { readonly get: (key: infer Key) => unknown }
  ? keyof Key & keyof ValueOf<C>
  : never

/** What the collections' schemas need. */
export type SchemaContext<M extends Members> = M[keyof M]["schema"]["Context"]

/** Names a group's publisher or replica among a program's requirements. */
export interface GroupService<Role extends "Publisher" | "Replica", M extends Members> {
  readonly role: Role
  readonly collections: (collections: M) => M
}

/** A group's service, and that of each of its collections. */
export type GroupServices<Role extends "Publisher" | "Replica", M extends Members> =
  | GroupService<Role, M>
  | M[keyof M][Role]["Identifier"]

/** What to write to one collection, in this order. */
export interface Writes<A, K extends keyof A> {
  readonly remove?: Iterable<Pick<A, K>> | undefined
  readonly put?: Iterable<A> | undefined
  readonly update?: Iterable<readonly [Pick<A, K>, Update<A, K>]> | undefined
}

/** Writes several collections at once. */
export interface GroupPublisher<M extends Members> {
  /** Writes all or none, and replicas show it at once. Inside `sql.withTransaction`, it is part of that transaction. */
  readonly write: (
    writes: { readonly [N in keyof M]?: Writes<ValueOf<M[N]>, KeyOf<M[N]>> | undefined }
  ) => Effect.Effect<void, PublishError>
}

/** The records that some of a group's collections start with. */
export type Seeds<M extends Members, E = unknown, R = unknown> = {
  readonly [N in keyof M]?: Iterable<ValueOf<M[N]>> | Stream.Stream<ValueOf<M[N]>, E, R> | undefined
}

type ErrorOf<Seed> = Seed extends Stream.Stream<unknown, infer E, unknown> ? E : never
type ContextOf<Seed> = Seed extends Stream.Stream<unknown, unknown, infer R> ? R : never

/** How the streams among some seeds can fail. */
export type SeedError<S> = ErrorOf<S[keyof S]>

/** What the streams among some seeds need. */
export type SeedContext<S> = ContextOf<S[keyof S]>

/** How to publish a group. */
export interface GroupPublisherOptions<S> extends PageLimitOptions, EntityLimitOptions, TenantOptions {
  /** The records that the stream starts with, as one snapshot. It runs once in the stream's life, and no replica is ready before. */
  readonly seed?: S | undefined
}

/** A live copy of several collections. Once it has failed, every member fails with the same error. */
export interface GroupReplica<M extends Members> {
  /** Runs reads that all see the same instant of the source. Changes may have to wait meanwhile, so keep it short. */
  readonly read: <B, E, R>(
    reads: (
      collections: { readonly [N in keyof M]: Pick<CollectionReplica<ValueOf<M[N]>, KeyOf<M[N]>>, "get" | "values"> }
    ) => Effect.Effect<B, E, R>
  ) => Effect.Effect<B, E | CollectionError, R>
  /** First the present records, and then every change. Each item has one or more whole transactions, by collection. */
  readonly changes: Stream.Stream<
    { readonly [N in keyof M]: ReadonlyArray<RecordChange<ValueOf<M[N]>>> },
    CollectionError
  >
  /** The present status, and then each new one. */
  readonly status: Stream.Stream<ReplicaStatus, CollectionError>
  /** Returns once every collection holds all that the source had committed before the call. */
  readonly awaitFresh: Effect.Effect<void, CollectionError>
}

/** Collections that are tables of one stream, with the services that write and copy them together. */
export interface CollectionGroup<M extends Members> {
  readonly collections: M
  readonly Publisher: Context.Tag<GroupService<"Publisher", M>, GroupPublisher<M>>
  readonly Replica: Context.Tag<GroupService<"Replica", M>, GroupReplica<M>>
  /** The group's publisher and each collection's, on the `Store` that you provide. */
  readonly layerPublisher: <S extends Seeds<M> = Seeds<M, never, never>>(
    options?: GroupPublisherOptions<S>
  ) => Layer.Layer<
    GroupServices<"Publisher", M>,
    PublishError | SeedError<S>,
    Store | SchemaContext<M> | SeedContext<S>
  >
  /** The group's replica and each collection's, in memory and over one connection. */
  readonly layerReplica: <R = never>(
    serverUrl: string,
    options?: CollectionReplicaOptions<R>
  ) => Layer.Layer<GroupServices<"Replica", M>, CollectionError, HttpClient | SchemaContext<M> | NoInfer<R>>
}
