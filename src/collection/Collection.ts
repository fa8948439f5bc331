import type { HttpClient } from "@effect/platform/HttpClient"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { effect3Only, refuseEffect4 } from "../model/internal/effect4.js"
import type { PublishError } from "../producer/FeedProducer.js"
import type { Store } from "../storage/Store.js"
import type {
  CollectionGroup,
  GroupPublisherOptions,
  Members,
  SeedContext,
  SeedError,
  Seeds
} from "./CollectionGroupTypes.js"
import type {
  CollectionError,
  CollectionOptions,
  CollectionPublisher,
  CollectionPublisherOptions,
  CollectionReplica,
  CollectionReplicaOptions,
  KeyField,
  TenantCollectionOptions
} from "./CollectionTypes.js"
import { makeCollectionPublisher } from "./internal/collectionPublisher.js"
import { makeReplicas } from "./internal/collectionReplica.js"
import { checkedList, groupPublishers, groupReplicas } from "./internal/groupServices.js"
import { makeMemoryHolder } from "./internal/memoryHolder.js"
import type { Declared } from "./internal/tenantChoice.js"

/** Names a collection's publisher or replica among a program's requirements. */
export interface CollectionService<Role extends "Publisher" | "Replica", Name extends string, A> {
  readonly role: Role
  readonly stream: Name
  readonly value: (value: A) => A
}

/** Records of one schema in one stream, with the services that write and copy them. */
export interface Collection<Name extends string, A, K extends keyof A, R = never>
  extends CollectionOptions<Name, A, K, R>
{
  /** Is set if each tenant has its own, in this bucket. `stream` is then `bucket/*`. */
  readonly bucket?: string | undefined
  readonly Publisher: Context.Tag<CollectionService<"Publisher", Name, A>, CollectionPublisher<A, K>>
  readonly Replica: Context.Tag<CollectionService<"Replica", Name, A>, CollectionReplica<A, K>>
  /** A publisher on the `Store` that you provide. It assigns pages, so what it publishes is served. */
  readonly layerPublisher: <E = never, R2 = never>(
    options?: CollectionPublisherOptions<A, E, R2>
  ) => Layer.Layer<CollectionService<"Publisher", Name, A>, PublishError | NoInfer<E>, Store | R | NoInfer<R2>>
  /** A replica in memory. It waits for its source, is built once it has caught up, and follows while its scope is open. */
  readonly layerReplica: <R2 = never>(
    serverUrl: string,
    options?: CollectionReplicaOptions<R2>
  ) => Layer.Layer<CollectionService<"Replica", Name, A>, CollectionError, HttpClient | R | NoInfer<R2>>
}

/** Two collections may read one stream with different schemas, so the stream's name alone cannot key their services. */
let declared = 0

const replicasInMemory = <A, K extends keyof A, R, R2>(
  collections: ReadonlyArray<Declared<A, K, R>>,
  serverUrl: string,
  options: CollectionReplicaOptions<R2>
) =>
  makeReplicas(
    collections,
    serverUrl,
    options,
    (parts) => Effect.succeed(makeMemoryHolder(parts)),
    (error: CollectionError) => error
  )

const declare = <Name extends string, A, K extends keyof A, R>(
  options: CollectionOptions<Name, A, K, R> & Pick<Collection<Name, A, K, R>, "bucket">
): Collection<Name, A, K, R> => {
  refuseEffect4(options.schema)
  declared++
  const id = `effect-datareplication/Collection/${options.stream}/${declared}`
  const Publisher: Collection<Name, A, K, R>["Publisher"] = Context.GenericTag(`${id}/Publisher`)
  const Replica: Collection<Name, A, K, R>["Replica"] = Context.GenericTag(`${id}/Replica`)
  return {
    ...options,
    Publisher,
    Replica,
    layerPublisher: (publishing = {}) =>
      effect3Only(Layer.scoped(Publisher, makeCollectionPublisher(options, publishing)), publishing),
    layerReplica: (serverUrl, copying = {}) =>
      effect3Only(
        Layer.scoped(Replica, Effect.map(replicasInMemory([options], serverUrl, copying), ({ each }) => each[0]!)),
        copying
      )
  }
}

const make = <const Name extends string, A, const K extends KeyField<A>, R = never>(
  options: CollectionOptions<Name, A, K, R>
): Collection<Name, A, K, R> => declare({ ...options, bucket: undefined })

const perTenant = <const Bucket extends string, A, const K extends KeyField<A>, R = never>(
  options: TenantCollectionOptions<Bucket, A, K, R>
): Collection<`${Bucket}/*`, A, K, R> => declare({ ...options, stream: `${options.bucket}/*` as const })

const group = <M extends Members>(collections: M): CollectionGroup<M> => {
  declared++
  const id = `effect-datareplication/CollectionGroup/${declared}`
  const parts: Pick<CollectionGroup<M>, "collections" | "Publisher" | "Replica"> = {
    collections,
    Publisher: Context.GenericTag(`${id}/Publisher`),
    Replica: Context.GenericTag(`${id}/Replica`)
  }
  return {
    ...parts,
    layerPublisher: <S extends Seeds<M>>(publishing: GroupPublisherOptions<S> = {}) =>
      effect3Only(Layer.scopedContext(groupPublishers<M, SeedError<S>, SeedContext<S>>(parts, publishing)), publishing),
    layerReplica: (serverUrl, copying = {}) =>
      effect3Only(
        checkedList(collections).pipe(
          Effect.flatMap((list) => replicasInMemory(list, serverUrl, copying)),
          Effect.map((replicas) => groupReplicas(parts, replicas)),
          Layer.scopedContext
        ),
        copying
      )
  }
}

/**
 * Declares data once, with a schema, and gives typed services that publish it and keep live copies of it.
 *
 * @example
 * ```ts
 * import { Effect, Schema } from "effect"
 * import { Collection } from "effect-datareplication"
 *
 * const Price = Schema.Struct({ product: Schema.String, region: Schema.String, cents: Schema.BigInt })
 * const Prices = Collection.make({ stream: "shop/prices", schema: Price, key: ["product", "region"] })
 *
 * export const write = Effect.flatMap(Prices.Publisher, ({ put }) => put({ product: "tea", region: "eu", cents: 400n }))
 * export const read = Effect.flatMap(Prices.Replica, ({ get }) => get({ product: "tea", region: "eu" }))
 * ```
 */
export const Collection = {
  /** Declares a collection. Share the result between the service that owns the data and those that copy it. */
  make,
  /** Declares a collection that each tenant has its own of, in a stream of one bucket. Its layers take a `tenant`. */
  perTenant,
  /** Joins collections that are tables of one stream, so that they are written and copied together. */
  group
}
