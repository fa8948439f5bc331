import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { takeCaptured } from "../../capture/internal/captureBacklog.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import { PageId } from "../../model/ids.js"
import { Metrics } from "../../model/Metrics.js"
import { shortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import {
  endOf,
  type Journal,
  lastPageOf,
  type PageAssignment,
  type StoredEntity,
  type StreamRecord,
  type WriterRecord
} from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { markOf } from "../read/history.js"
import { requireStream, saveStream, touched } from "../streams/streamRecords.js"
import { planPages } from "./planPages.js"

/** The most entities that one commit takes from the backlog. */
export const ASSIGN_BATCH = 10_000

/** The start of a stream's backlog. */
export interface Backlog {
  /** Entities that are stored and have no page. */
  readonly pending: ReadonlyArray<PageAssignment>
  /** Entities to store, which follow those. */
  readonly fresh?: ReadonlyArray<StoredEntity>
  /** Whether more follow, which may belong to the same transaction. */
  readonly hasMore?: boolean
  readonly update?: Partial<Pick<StreamRecord, "closed" | "closedBy" | "lastSeq" | "deleted" | "seeding" | "problem">>
}

/** As much of the backlog as one commit takes, which has to follow. One read sees a transaction whole or not at all. */
export const readBacklog = (store: Repositories, stream: StreamRecord): Effect.Effect<Backlog, RepositoryError> =>
  stream.isCaptured
    ? Effect.map(takeCaptured(store, stream), (taken) => ({ pending: [], ...taken }))
    : Effect.map(store.entities.getUnassigned(stream.id, ASSIGN_BATCH + 1), (found) => ({
      pending: found.slice(0, ASSIGN_BATCH),
      hasMore: found.length > ASSIGN_BATCH
    }))

/** Commits a backlog, unless that would change nothing. */
export const commitBacklog = (
  store: Repositories,
  limits: PageLimitOptions,
  stream: StreamRecord,
  backlog: Backlog
): Effect.Effect<StreamRecord, RepositoryError> =>
  backlog.pending.length > 0 || backlog.fresh?.length || backlog.update || stream.stagedPage
    ? commit(store, limits, stream, backlog)
    : Effect.succeed(stream)

/** Whether what a failed section has written stays unless it is undone. */
const needsUndo = ({ coordinator }: Repositories): Effect.Effect<boolean> =>
  coordinator.transactional ? coordinator.sharesTransaction ?? Effect.succeed(false) : Effect.succeed(true)

/** Everything that is saved together. */
export interface Commit extends Backlog {
  readonly writers?: ReadonlyArray<{ readonly before: WriterRecord | undefined; readonly after: WriterRecord }>
}

const assignmentOf = ({ body, header }: StoredEntity): PageAssignment => ({
  contentId: header.contentId,
  lastModified: header.lastModified,
  contentLength: body.contentLength
})

/**
 * Applies a commit, in the stream's exclusive section. Readers go by the stream record alone, so they see nothing
 * until the last step and all of it afterwards. It cannot be interrupted, because an abandoned write might land after
 * the recovery that should have undone it.
 *
 * While more of the backlog follows, its pages are only staged, so that no reader sees part of a transaction.
 */
export const commit = Effect.fnUntraced(function*(
  store: Repositories,
  limits: PageLimitOptions,
  stream: StreamRecord,
  { fresh = [], hasMore = false, pending, update, writers = [] }: Commit
) {
  const entities = fresh.length === 0 ? pending : [...pending, ...fresh.map(assignmentOf)]
  const plan = entities.length === 0 ? undefined : planPages(stream, entities, limits, !hasMore)
  let current = stream
  if (yield* needsUndo(store)) {
    const journal: Journal = {
      lastPage: plan?.newestPage.id ?? PageId(0),
      appended: fresh.map(({ header }) => header.contentId),
      writers: writers.map(({ after, before }) => ({ id: after.id, before }))
    }
    current = yield* saveStream(store, { ...stream, journal })
  }
  const { newestPage: shown, stagedPage } = stream
  if (shown && !stagedPage && plan?.assignments[0]?.pageId === shown.id) {
    // Readers hold the mark that this page is about to lose. It stays true even if this commit is undone.
    yield* store.pages.saveMark?.(stream.id, endOf(shown), markOf(shown)) ?? Effect.void
  }
  const { appendPlaced } = shortCutsOf(store)
  const places = plan?.assignments ?? []
  if (fresh.length > 0) {
    yield* appendPlaced?.(stream.id, fresh, places.slice(pending.length)) ?? store.entities.append(stream.id, fresh)
  }
  const moves = appendPlaced ? places.slice(0, pending.length) : places
  if (moves.length > 0) yield* store.entities.savePageAssignments(stream.id, moves)
  if (plan?.sealed.length) yield* store.pages.save(stream.id, plan.sealed)
  for (const { after } of writers) yield* store.streams.saveWriter(stream.id, after)

  const last = plan?.newestPage ?? stagedPage
  // A store from before marks may not keep the staged page either.
  const isStaged = hasMore && store.pages.saveMark !== undefined
  const grown = last && {
    newestPage: isStaged ? shown : last,
    stagedPage: isStaged ? last : undefined,
    timeFloor: Math.max(stream.timeFloor, last.lastModified)
  }
  const next = touched({ ...current, ...update, ...grown, journal: undefined }, yield* Clock.currentTimeMillis)
  const saved = yield* saveStream(store, next)
  yield* Metric.incrementBy(Metrics.entitiesAssigned, entities.length)
  yield* Metric.incrementBy(Metrics.bytesAssigned, plan?.bytes ?? 0)
  return saved
}, Effect.uninterruptible)

/** Commits all but the last batch of the backlog, in the stream's exclusive section, and gives that batch. */
export const stageBacklog = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, from: StreamRecord) {
    for (let stream = from;; yield* yieldToEventLoop) {
      const backlog = yield* readBacklog(store, stream)
      if (!backlog.hasMore) return { stream, ...backlog }
      stream = yield* commit(store, limits, stream, backlog)
    }
  }
)

/** Shows all of the backlog, in the stream's exclusive section. */
export const placeBacklog = (
  store: Repositories,
  limits: PageLimitOptions,
  from: StreamRecord
): Effect.Effect<StreamRecord, RepositoryError> =>
  Effect.flatMap(
    stageBacklog(store, limits, from),
    ({ stream, ...backlog }) => commitBacklog(store, limits, stream, backlog)
  )

const unassigned = (assignment: PageAssignment): PageAssignment => ({
  contentId: assignment.contentId,
  lastModified: assignment.originalLastModified ?? assignment.lastModified,
  contentLength: assignment.contentLength
})

/** Undoes a commit that did not finish, in the stream's exclusive section. Each step can safely be repeated. */
export const recover = (store: Repositories, stream: StreamRecord): Effect.Effect<StreamRecord, RepositoryError> => {
  const { id, journal } = stream
  const lastPage = lastPageOf(stream)
  if (journal === undefined) return Effect.succeed(stream)
  return Effect.uninterruptible(Effect.gen(function*() {
    // These were never acknowledged, and a part of a request must not stay.
    if (journal.appended.length > 0) yield* store.index.remove(id, journal.appended)
    for (let page = lastPage?.id ?? PageId(0); page <= journal.lastPage; page = PageId(page + 1)) {
      const committed = page === lastPage?.id ? lastPage.count : 0
      const hidden = (yield* store.entities.getPageAssignments(id, page)).slice(committed)
      if (hidden.length > 0) yield* store.entities.savePageAssignments(id, hidden.map(unassigned))
      yield* store.pages.remove(id, page)
    }
    for (const writer of journal.writers) {
      yield* writer.before ? store.streams.saveWriter(id, writer.before) : store.streams.removeWriter(id, writer.id)
    }
    return yield* saveStream(store, { ...stream, journal: undefined })
  }))
}

/** Runs `use` in the stream's exclusive section, on its current and recovered record. */
export const withStream = <A, E, R>(
  store: Repositories,
  name: string,
  use: (stream: StreamRecord) => Effect.Effect<A, E, R>,
  { isClosing = false } = {}
): Effect.Effect<A, E | StreamError | RepositoryError, R> =>
  store.coordinator.exclusive([name], isClosing ? [name] : [])(
    requireStream(store, name).pipe(Effect.flatMap((stream) => recover(store, stream)), Effect.flatMap(use))
  )
