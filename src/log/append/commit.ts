// Adds entities to a stream so that readers see all of them or none, even if the process dies half way.
//
// That takes several writes, and a store need not have transactions. So readers go by one record, the stream's, which
// says how far the stream reaches. Whatever else is written means nothing until that record has been saved.
//
// The steps, which run while the caller holds the stream's lock (its "exclusive section"):
//
// 1. Plan: work out each entity's page and time. Nothing is written.
// 2. Journal: note in the stream's record what is about to be written. Skipped if a rollback would undo it anyway.
// 3. Keep the newest page's mark, which is the random token by which readers recognize the history that they have read.
// 4. Write the entities, their places, the pages that are now full, and the writers' sequence numbers.
// 5. Save the stream's record, with its new last page and without the journal. This is the commit point.
//
// The states in which that can leave the stream's record:
//
// - Settled: it has neither `journal` nor `stagedPage`. Readers see all that has a page.
// - Unfinished: it has a `journal`, because a commit stopped between steps 2 and 5. Readers see what they saw before.
//   The next holder of the lock undoes the writes (recovery.ts), which gives the state before that commit.
// - Staged: it has a `stagedPage`, because more entities were waiting than one commit takes (backlog.ts), and the batch
//   may end in the middle of a publisher's transaction. The entities keep their places, but readers still stop at
//   `newestPage`. The commit of the last batch shows them all, and the stream is settled again. A stream that is `behind`
//   its source stays staged, since the rest of that transaction may have been missed.
//
// A record has both fields if a commit stopped after an earlier batch was staged. Recovery then leaves it staged.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { PageId } from "../../model/ids.js"
import { Metrics } from "../../model/Metrics.js"
import { type KeptMark, shortCutsOf } from "../../storage/internal/shortCuts.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import {
  endOf,
  type Journal,
  type PageAssignment,
  type StoredEntity,
  type StreamRecord,
  withStagedShown,
  type WriterRecord
} from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { markOf } from "../read/history.js"
import { saveStream, touched } from "../streams/streamRecords.js"
import { type Plan, planPages } from "./planPages.js"

/** An idempotent writer's stored state, and the state that replaces it. */
export interface WriterChange {
  readonly before: WriterRecord | undefined
  readonly after: WriterRecord
}

/** Everything that is saved together. */
export interface Commit {
  /** Entities that are stored already and have no page. */
  readonly pending: ReadonlyArray<PageAssignment>
  /** Entities that are not stored yet. They follow the pending ones. */
  readonly fresh: ReadonlyArray<StoredEntity>
  /** Whether more entities are waiting, which may belong to the same transaction. If so, these are only staged. */
  readonly hasMore: boolean
  readonly writers?: ReadonlyArray<WriterChange>
  /** Other fields of the stream's record that change at the same moment. */
  readonly update?: Partial<
    Pick<StreamRecord, "closed" | "closedBy" | "lastSeq" | "deleted" | "seeding" | "behind" | "tenants" | "snapshot">
  >
  /** For a bucket's head, how many entities its tenants have just been given (commitTenants.ts). */
  readonly routed?: number
}

/**
 * Applies a commit, in the stream's exclusive section, and gives the stream's new record. It cannot be interrupted,
 * because an abandoned write might land after the recovery that should have undone it.
 */
export const commit = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, stream: StreamRecord, changes: Commit) {
    const plan = planOf(stream, changes, limits)

    let current = stream
    const isJournalled = yield* needsJournal(store)
    if (isJournalled) current = yield* saveStream(store, { ...stream, journal: journalOf(changes, plan) })

    if (plan) {
      const kept = markToKeep(stream, plan)
      if (kept && store.pages.saveMark) yield* store.pages.saveMark(kept.stream, kept.offset, kept.mark)
      yield* writeEntities(store, stream, changes, plan)
    }
    for (const { after } of changes.writers ?? []) yield* store.streams.saveWriter(stream.id, after)

    const updated = { ...current, ...changes.update }
    const isWhole = !changes.hasMore && updated.behind === undefined
    // A store that was written before marks existed may drop the field `stagedPage`, so it shows each batch at once.
    const isStaged = !isWhole && store.pages.saveMark !== undefined
    const withTenants = updated.tenants && isWhole ? withStagedShown(updated) : updated
    const next = { ...withTenants, ...newEnd(stream, plan, isStaged), journal: undefined }
    const now = yield* Clock.currentTimeMillis
    const saved = yield* saveStream(store, touched(next, now))

    yield* Metric.incrementBy(Metrics.entitiesAssigned, plan?.assignments.length ?? 0)
    yield* Metric.incrementBy(Metrics.bytesAssigned, plan?.bytes ?? 0)
    return saved
  },
  Effect.uninterruptible
)

/** What planning needs to know of a new entity. */
export const assignmentOf = ({ body, header }: StoredEntity): PageAssignment => ({
  contentId: header.contentId,
  lastModified: header.lastModified,
  contentLength: body.contentLength
})

/** Step 1. A commit without entities, such as one that only closes the stream, has no plan. */
const planOf = (stream: StreamRecord, { fresh, hasMore, pending }: Commit, limits: PageLimitOptions) => {
  const entities = fresh.length === 0 ? pending : [...pending, ...fresh.map(assignmentOf)]
  return entities.length === 0 ? undefined : planPages(stream, entities, limits, !hasMore)
}

/** Whether a failed commit's writes would stay: there is no transaction, or it is the user's, who may yet commit it. */
const needsJournal = ({ coordinator }: Repositories): Effect.Effect<boolean> => {
  if (!coordinator.transactional) return Effect.succeed(true)
  return coordinator.sharesTransaction ?? Effect.succeed(false)
}

/** Step 2: all that recovery needs in order to undo step 4. */
const journalOf = ({ fresh, writers = [] }: Commit, plan: Plan | undefined): Journal => ({
  lastPage: plan?.newestPage.id ?? PageId(0),
  appended: fresh.map(({ header }) => header.contentId),
  writers: writers.map(({ after, before }) => ({ id: after.id, before }))
})

/**
 * Step 3. A page that grows gets a new mark, and a reader who came back with the old one would be told that the history
 * has changed. The kept mark is true whether or not the commit finishes, so recovery leaves it.
 */
export const markToKeep = ({ id, newestPage: shown, stagedPage }: StreamRecord, plan: Plan): KeptMark | undefined =>
  // If batches are staged, the first of them has kept it.
  shown && shown.count > 0 && !stagedPage && plan.assignments[0]?.pageId === shown.id
    ? { stream: id, offset: endOf(shown), mark: markOf(shown) }
    : undefined

/** Step 4, for the entities and their pages. */
const writeEntities = Effect.fnUntraced(
  function*(store: Repositories, { id }: StreamRecord, { fresh, pending }: Commit, plan: Plan) {
    const { appendPlaced } = shortCutsOf(store)
    let unsavedPlaces = plan.assignments
    if (fresh.length > 0 && appendPlaced) {
      yield* appendPlaced([{ stream: id, entities: fresh, places: plan.assignments.slice(pending.length) }])
      unsavedPlaces = plan.assignments.slice(0, pending.length)
    } else if (fresh.length > 0) {
      yield* store.entities.append(id, fresh)
    }
    if (unsavedPlaces.length > 0) yield* store.entities.savePageAssignments(id, unsavedPlaces)
    if (plan.sealed.length > 0) yield* store.pages.save(id, plan.sealed)
  }
)

/** For step 5: the fields of the stream's record that say how far it reaches. */
export const newEnd = (stream: StreamRecord, plan: Plan | undefined, isStaged: boolean): Partial<StreamRecord> => {
  const lastPage = plan?.newestPage ?? stream.stagedPage
  if (!lastPage) return {}
  const timeFloor = Math.max(stream.timeFloor, lastPage.lastModified)
  return isStaged
    ? { newestPage: stream.newestPage, stagedPage: lastPage, timeFloor }
    : { newestPage: lastPage, stagedPage: undefined, timeFloor }
}
