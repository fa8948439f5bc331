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

/** A store's services, looked up once. */
export interface Repositories {
  readonly entities: FeedEntityRepository["Type"]
  readonly index: FeedEntityIndex["Type"]
  readonly pages: FeedPageRepository["Type"]
  readonly streams: StreamRepository["Type"]
  readonly snapshots: SnapshotRepository["Type"]
  readonly coordinator: StoreCoordinator["Type"]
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
