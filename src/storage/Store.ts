import type {
  FeedEntityIndex,
  FeedEntityRepository,
  FeedPageRepository,
  SnapshotRepository,
  StreamRepository
} from "./repositories.js"
import type { StoreCoordinator } from "./StoreCoordinator.js"

/** All the services that producers and the server need from storage. */
export type Store =
  | FeedEntityRepository
  | FeedEntityIndex
  | FeedPageRepository
  | StreamRepository
  | SnapshotRepository
  | StoreCoordinator
