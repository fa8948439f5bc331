import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import {
  FeedEntityIndex,
  FeedEntityRepository,
  FeedPageRepository,
  SnapshotRepository,
  StreamRepository
} from "../repositories.js"
import type { Store } from "../Store.js"
import { StoreCoordinator } from "../StoreCoordinator.js"
import type { Entities, Pages, Snapshots, Streams } from "./shortCuts.js"
import type { Source } from "./Source.js"

/**
 * With this optional service, an exclusive section fails soon if another holds its lock, so that background work that
 * can try again does not tie up a connection. A coordinator may ignore it. It is not a parameter of `exclusive`, because
 * a user's wrapper passes on only the parameters that the public interface has.
 */
export class SkipIfLocked extends Context.Tag("effect-datareplication/SkipIfLocked")<SkipIfLocked, true>() {}

/** A `StoreCoordinator`, with what the built-in stores add to the public contract. All of that is optional. */
export interface Coordinator extends Omit<StoreCoordinator["Type"], "subscribe"> {
  /**
   * It is a member, and no service with a tag of its own, so that it stays with its store: a copy made by spreading
   * keeps it, and another store that is provided further in does not inherit it.
   */
  readonly source?: Source<Repositories>
  /** It has the source too, for a user's coordinator that lists the public members one by one instead of spreading. */
  readonly subscribe: StoreCoordinator["Type"]["subscribe"] & { readonly source?: Source<Repositories> }
}

/** A coordinator with a source. */
export const withSource = (coordinator: Coordinator, source: Source<Repositories>): Coordinator => ({
  ...coordinator,
  source,
  subscribe: Object.assign(coordinator.subscribe.bind(undefined), { source })
})

/** The source of a store, if it has one. */
export const sourceOf = ({ coordinator }: Repositories): Source<Repositories> | undefined =>
  coordinator.source ?? coordinator.subscribe.source

/** A store's services, looked up once. */
export interface Repositories {
  readonly entities: Entities
  readonly index: FeedEntityIndex["Type"]
  readonly pages: Pages
  readonly streams: Streams
  readonly snapshots: Snapshots
  readonly coordinator: Coordinator
}

/** Looks up the store's services. */
export const repositories: Effect.Effect<Repositories, never, Store> = Effect.all({
  entities: FeedEntityRepository,
  index: FeedEntityIndex,
  pages: FeedPageRepository,
  streams: StreamRepository,
  snapshots: SnapshotRepository,
  coordinator: StoreCoordinator
})

/** The reverse of `repositories`. */
export const storeContext = (store: Repositories): Context.Context<Store> =>
  Context.make(FeedEntityRepository, store.entities).pipe(
    Context.add(FeedEntityIndex, store.index),
    Context.add(FeedPageRepository, store.pages),
    Context.add(StreamRepository, store.streams),
    Context.add(SnapshotRepository, store.snapshots),
    Context.add(StoreCoordinator, store.coordinator)
  )
