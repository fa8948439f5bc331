import * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as DefaultServices from "effect/DefaultServices"
import * as Layer from "effect/Layer"
import type { Collection, CollectionService } from "../collection/Collection.js"
import type {
  CollectionError,
  CollectionPublisherOptions,
  CollectionReplicaOptions
} from "../collection/CollectionTypes.js"
import type { PublishError } from "../producer/FeedProducer.js"
import { MemoryStore } from "../storage/MemoryStore.js"
import { layerInProcess } from "./layerInProcess.js"

/** A collection's publisher, wired to its replica through a memory store and the real server, with no socket. */
export const layerCollection = <Name extends string, A, K extends keyof A, R, E = never, R2 = never>(
  collection: Collection<Name, A, K, R>,
  options: CollectionPublisherOptions<A, E, R2> & Pick<CollectionReplicaOptions<R2>, "onInvalid"> = {}
): Layer.Layer<
  CollectionService<"Publisher", Name, A> | CollectionService<"Replica", Name, A>,
  CollectionError | PublishError | NoInfer<E>,
  NoInfer<R | R2>
> =>
  collection.layerReplica("http://test", { onInvalid: options.onInvalid }).pipe(
    Layer.provide(layerInProcess()),
    // Real time, or moving a test's clock by a day would run a day's long polls.
    Layer.locallyWith(DefaultServices.currentServices, Context.add(Clock.Clock, Clock.make())),
    Layer.provideMerge(collection.layerPublisher(options)),
    Layer.provide(Layer.fresh(MemoryStore.layer))
  )
