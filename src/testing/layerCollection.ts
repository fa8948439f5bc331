import type { HttpClient } from "@effect/platform/HttpClient"
import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as DefaultServices from "effect/DefaultServices"
import * as Layer from "effect/Layer"
import { Collection, type CollectionService } from "../collection/Collection.js"
import type {
  CollectionGroup,
  GroupPublisherOptions,
  GroupServices,
  Members,
  SchemaContext,
  SeedContext,
  SeedError,
  Seeds
} from "../collection/CollectionGroupTypes.js"
import type {
  CollectionError,
  CollectionPublisherOptions,
  CollectionReplicaOptions
} from "../collection/CollectionTypes.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { PublishError } from "../producer/FeedProducer.js"
import { MemoryStore } from "../storage/MemoryStore.js"
import type { Store } from "../storage/Store.js"
import { layerInProcess } from "./layerInProcess.js"

const SERVER = "http://test"

type OnInvalid<R> = Pick<CollectionReplicaOptions<R>, "onInvalid">

const wire = <P, E, R, C, E2, R2>(
  publisher: Layer.Layer<P, E, R | Store>,
  replica: Layer.Layer<C, E2, R2 | HttpClient>
) =>
  replica.pipe(
    Layer.provide(layerInProcess()),
    // Real time, or moving a test's clock by a day would run a day's long polls.
    Layer.locallyWith(DefaultServices.currentServices, Context.add(Clock.Clock, Clock.make())),
    Layer.provideMerge(publisher),
    Layer.provide(Layer.fresh(MemoryStore.layer)),
    effect3Only
  )

/** A group's publishers, wired to its replicas through a memory store and the real server, with no socket. */
export function layerCollection<M extends Members, S extends Seeds<M> = Seeds<M, never, never>, R = never>(
  group: CollectionGroup<M>,
  options?: GroupPublisherOptions<S> & OnInvalid<R>
): Layer.Layer<
  GroupServices<"Publisher", M> | GroupServices<"Replica", M>,
  CollectionError | PublishError | SeedError<S>,
  SchemaContext<M> | SeedContext<S> | NoInfer<R>
>
/** A collection's publisher, wired to its replica through a memory store and the real server, with no socket. */
export function layerCollection<Name extends string, A, K extends keyof A, R, E = never, R2 = never>(
  collection: Collection<Name, A, K, R>,
  options?: CollectionPublisherOptions<A, E, R2> & OnInvalid<R2>
): Layer.Layer<
  CollectionService<"Publisher", Name, A> | CollectionService<"Replica", Name, A>,
  CollectionError | PublishError | NoInfer<E>,
  NoInfer<R | R2>
>
export function layerCollection<M extends Members, Name extends string, A, K extends keyof A, R>(
  given: CollectionGroup<M> | Collection<Name, A, K, R>,
  options: Omit<GroupPublisherOptions<never>, "seed"> & OnInvalid<unknown> & { readonly seed?: unknown } = {}
): Layer.Layer<never, unknown, unknown> {
  const { onInvalid, tenant } = options
  const replica: Layer.Layer<never, unknown, unknown> = given.layerReplica(SERVER, { onInvalid, tenant })
  // The signatures above have checked that the seed is of the kind that `given` takes.
  const publishing = options as GroupPublisherOptions<never>
  if ("collections" in given) return wire(given.layerPublisher(publishing), replica)
  if (given.table === undefined) return wire(given.layerPublisher(publishing), replica)
  // Only a group can seed a stream of many tables.
  const group = Collection.group<Members>({ given })
  return wire(group.layerPublisher({ ...publishing, seed: publishing.seed && { given: publishing.seed } }), replica)
}
