// An entity is stored in one of two ways. Those of a batch whose content IDs we have made go into compressed runs
// (runs/Run.ts). All others are rows of their own. A page may have both, and the repository hides the difference.

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { repositoryError } from "../../database/databaseErrors.js"
import type { PageId, StreamId } from "../../model/ids.js"
import { loadBodies } from "../../model/internal/bodyMemory.js"
import { type AppendWithoutLock, type ShortCuts, withShortCuts } from "../internal/shortCuts.js"
import type { Repositories } from "../internal/storeServices.js"
import { timeAt } from "../runs/Run.js"
import { unpackRun } from "../runs/runContent.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
import type { Dialect } from "./Dialect.js"
import { makeEntityRows } from "./entityRows.js"
import { makeRunTable } from "./runTable.js"
import { makeSqlBacklog } from "./sqlBacklog.js"
import { changeRuns, findInRuns, type LoadedBatch, locate, preparePublished, storePlaced } from "./sqlRuns.js"

const EARLIEST = Number.MIN_SAFE_INTEGER
const LATEST = Number.MAX_SAFE_INTEGER

const withBodies = (entities: ReadonlyArray<StoredEntity>) => Effect.mapError(loadBodies(entities), repositoryError)

/** A page's rows and the entities of its runs as one list. The sort is stable, and its input is in order but for that. */
const merged = <A>(rows: ReadonlyArray<A>, runs: ReadonlyArray<ReadonlyArray<A>>, timeOf: (item: A) => number) =>
  runs.length === 0 ? rows : rows.concat(...runs).toSorted((a, b) => timeOf(a) - timeOf(b))

/** The entity repository, with its short cuts, and its index, on SQL. */
export const makeSqlEntities = (
  database: Database,
  dialect: Dialect,
  appendWithoutLock: AppendWithoutLock | undefined
): Pick<Repositories, "entities" | "index"> => {
  const rows = makeEntityRows(database, dialect)
  const runs = makeRunTable(database, dialect)
  const backlog = makeSqlBacklog(database, dialect, rows, runs)

  const between = Effect.fnUntraced(function*(stream: StreamId, page: PageId, from: number, to: number) {
    const single = yield* rows.between(stream, page, from, to)
    const packed = yield* runs.loadBetween(stream, page, from, to)
    const inRuns = yield* Effect.forEach(packed, ({ content, run }) => unpackRun(run, content))
    return merged(single, inRuns, ({ header }) => header.lastModified)
      .filter(({ header }) => header.lastModified >= from && header.lastModified <= to)
  })

  const getRange = Effect.fnUntraced(function*(stream: StreamId, page: PageId, skip: number, count: number) {
    const single = yield* rows.rangeWithoutRuns(stream, page, skip, count)
    if (single.length > 0) return single
    const times = yield* rows.times(stream, page)
    for (const run of yield* runs.inPage(stream, page)) {
      for (let index = 0; index < run.count; index++) times.push(timeAt(run, index))
    }
    const wanted = Float64Array.from(times).toSorted().subarray(skip, skip + count)
    return wanted.length === 0 ? [] : yield* between(stream, page, wanted[0]!, wanted.at(-1)!)
  })

  const insertRows = (batches: ReadonlyArray<LoadedBatch>) => {
    const [only] = batches
    // An ordinary commit has one stream, and is spared the copies.
    if (only && batches.length === 1) return dialect.insertEntities(only.stream, only.entities, only.places)
    return dialect.insertEntities(
      batches.flatMap(({ places, stream }) => places.map(() => stream)),
      batches.flatMap(({ entities }) => entities),
      batches.flatMap(({ places }) => places)
    )
  }

  const savePlaces = Effect.fnUntraced(function*(stream: StreamId, assignments: ReadonlyArray<PageAssignment>) {
    const { inRuns, others } = yield* locate(runs, stream, assignments, ({ contentId }) => contentId)
    if (inRuns.size > 0) yield* database.transaction(changeRuns(runs, inRuns, (assignment) => assignment))
    if (others.length > 0) yield* dialect.updateAssignments(stream, others)
  })

  /** A publisher of an older release takes its time from the newest row, and has to come after the whole batch. */
  const prepareAllButLast = Effect.fnUntraced(function*(entities: LoadedBatch["entities"]) {
    const storeRuns = yield* preparePublished(runs, entities.slice(0, -1))
    if (!storeRuns) return undefined
    return (stream: StreamId) => Effect.zipRight(storeRuns(stream), dialect.insertEntities(stream, entities.slice(-1)))
  })

  const shortCuts: ShortCuts = {
    appendWithoutLock,
    prepareRuns: (entities) => dialect.isOrderedByTime ? prepareAllButLast(entities) : preparePublished(runs, entities),
    appendPlaced: Effect.fnUntraced(function*(batches) {
      const loaded: Array<LoadedBatch> = []
      for (const batch of batches) loaded.push({ ...batch, entities: yield* withBodies(batch.entities) })
      yield* insertRows(yield* storePlaced(runs, loaded))
    }),
    measure: Effect.fnUntraced(function*({ firstPage, id, newestPage }) {
      const [sum] = yield* database.rows(
        `SELECT sum(bytes) FROM ${dialect.table("page")} WHERE stream = ? AND id >= ? AND id < ?`,
        [id, firstPage, newestPage?.id ?? 0]
      )
      return { bytes: Number(sum![0]), backlog: yield* backlog.size(id) }
    })
  }

  const entities: Repositories["entities"] = {
    append: (stream, appended) => Effect.flatMap(withBodies(appended), (all) => dialect.insertEntities(stream, all)),
    get: (stream, page) => between(stream, page, EARLIEST, LATEST),
    getUnassigned: backlog.oldest,
    getPageAssignments: Effect.fnUntraced(function*(stream, page) {
      const single = yield* rows.assignments(stream, page)
      const inRuns = yield* runs.assignmentsInPage(stream, page)
      return merged(single, inRuns, ({ lastModified }) => lastModified)
    }),
    savePageAssignments: (stream, assignments) =>
      assignments.some(({ pageId }) => pageId === undefined)
        ? database.transaction(Effect.zipRight(savePlaces(stream, assignments), dialect.noteReturn))
        : savePlaces(stream, assignments)
  }

  const index: Repositories["index"] = {
    getRange,
    findKnown: Effect.fnUntraced(function*(stream, ids) {
      const { held, others } = yield* findInRuns(runs, stream, ids)
      const single = others.length > 0 ? yield* rows.known(stream, others) : []
      return [...single, ...held]
    }),
    newestUnassigned: backlog.newestTime,
    streamsWithUnassigned: backlog.streams,
    remove: Effect.fnUntraced(function*(stream, ids) {
      const { inRuns, others } = yield* locate(runs, stream, ids, (id) => id)
      if (inRuns.size > 0) yield* database.transaction(changeRuns(runs, inRuns, () => undefined))
      if (others.length > 0) yield* rows.remove(stream, others)
    })
  }

  return { entities: withShortCuts(entities, shortCuts), index }
}
