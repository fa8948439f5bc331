// A sink for a stream of many tables. It has one checkpoint, and each of its steps is one transaction over all the tables
// that the step touches. A snapshot takes one of two ways, as for one table in columns/columnSink.ts:
//
//   Direct    None of the tables exists, and their rows are loaded as they arrive (DirectLoad.ts).
//   Careful   The snapshot is staged, the changes after it are folded into it, and the tables are reconciled with that.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import type { FeedEntity } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import type { StreamTable } from "../../model/TableDescription.js"
import { resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import { isDescriptionKey } from "../../wire/tableKeys.js"
import { refuseSelfCopy } from "../columns/selfCopy.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import { ReloadNeeded, type SnapshotStarted } from "../run/sinkInternals.js"
import { temporaryRecords } from "../sql/replicaTables.js"
import { tableExists } from "../sql/sinkFormats.js"
import { isRefusedBySql } from "../sql/sqlAttempts.js"
import { type Batches, makeSqlSink, Refused, sinkParts, type SinkTable } from "../sql/sqlSinkSteps.js"
import type { SqlSinkError } from "../SqlSinkTypes.js"
import type { CopiedTables } from "./CopiedTables.js"
import { DirectLoad, dropLoadTables } from "./DirectLoad.js"
import { ensureEnums } from "./enumTypes.js"
import { KeyChanges } from "./KeyChanges.js"
import { allowingReshapes, needsForeignKeysOff } from "./sqliteReshape.js"
import { isCopied } from "./tableEntries.js"
import { matches, usualPlace } from "./tablePlaces.js"
import { notOfTables, recordsInMemory, spilledRecords, splitRecords } from "./tableRecords.js"
import { dropIndexes } from "./tableShape.js"
import { writeTables } from "./writeTables.js"

/** Every way in which a copy of many tables can fail by itself. */
export type TablesSinkError = SqlSinkError | InvalidInput

/** A captured stream has no patches, so no record has to be looked up. */
const lastValues = (changes: ReadonlyArray<FeedEntity>) => resolveChanges({}, changes, () => Effect.succeed(new Map()))

const isRefusal = (error: unknown) => isRefusedBySql(error) && !needsForeignKeysOff(error)

const readBatches = Effect.fnUntraced(function*(tables: CopiedTables, batches: Batches) {
  const keyChanges = new KeyChanges()
  const all = Stream.tap(batches.all, (changes) => Effect.sync(() => keyChanges.add(changes)))
  if (batches.count === 1) {
    const [changes = []] = yield* Stream.runCollect(all)
    return { records: yield* recordsInMemory(yield* lastValues(changes)), previousKeys: keyChanges.byTable }
  }
  const records = spilledRecords(yield* temporaryRecords(tables.dialect))
  yield* Stream.runForEach(
    Stream.mapEffect(all, lastValues),
    (changed) => records.add(changed, tables.isPicked)
  )
  return { records, previousKeys: keyChanges.byTable }
})

/** Whether every table can go on from the checkpoint. One that has been picked since then has no rows to go on from. */
const isCurrent = Effect.fnUntraced(function*(tables: CopiedTables) {
  for (const entry of (yield* tables.entries.all).values()) {
    const isPicked = tables.isPicked(entry.description)
    if (entry.status === "skipped" && isPicked) return false
    if (!isCopied(entry)) continue
    if (!isPicked) yield* tables.setAside(entry.description, entry)
    else if (!(yield* tables.copyOf(entry).isCurrent)) return false
  }
  return true
})

/** Refuses what cannot work before anything is downloaded. Says whether the direct way is open. */
const checkSource = Effect.fnUntraced(function*(tables: CopiedTables, snapshot: SnapshotStarted) {
  const { dialect, options } = tables
  const { pages, position, table, tables: all = [] } = snapshot
  if (!snapshot.tables && (table || pages > 0)) return yield* notOfTables("its snapshot lists none")
  const picked = all.filter(tables.isPicked)
  const unmatched = options.tables?.filter((pattern) => !all.some((each) => matches(pattern, each))) ?? []
  const complaint = `stream has no table ${unmatched.map((pattern) => quoted(pattern)).join(" or ")}`
  if (picked.length === 0 && unmatched.some((pattern) => !pattern.includes("*"))) {
    return yield* new InvalidInput({ detail: `the ${complaint}` })
  }
  if (unmatched.length > 0) yield* Effect.logWarning(`The ${complaint} so far`)
  const known = yield* tables.entries.all
  let isFirstLoad = known.size === 0
  for (const description of picked) {
    const before = known.get(description.name)
    const place = before?.place ?? usualPlace(dialect, description)
    if (!(yield* tableExists(dialect, place))) continue
    isFirstLoad = false
    yield* refuseSelfCopy(dialect, place, position)
    yield* tables.plan(description, before)
  }
  return isFirstLoad && snapshot.tables !== undefined
})

/** The sink of one run. */
export const makeTablesRun = (tables: CopiedTables): ReplicaSink<TablesSinkError> => {
  const { dialect } = tables
  const parts = sinkParts(dialect, tables.names)
  const { staging, state } = parts

  /** The tables of the snapshot that is coming, if it may take the direct way. */
  let directTables: ReadonlyArray<StreamTable> | undefined
  let direct: DirectLoad | undefined
  let hasDirectFailed = false
  let staged = spilledRecords(staging)

  const orCarefully = (error: TablesSinkError) => {
    const failure = isRefusal(error) ? new ReloadNeeded(error.message) : error
    if (failure instanceof ReloadNeeded) hasDirectFailed = true
    return failure
  }

  const prepareEnums = (descriptions: Iterable<StreamTable | undefined>) =>
    ensureEnums(dialect, [...descriptions].filter((table) => table !== undefined).filter(tables.isPicked))

  const applyWith = (defersKeys: boolean) => (batches: Batches) =>
    readBatches(tables, batches).pipe(
      Effect.flatMap(({ previousKeys, records }) =>
        writeTables(tables, records, { isSnapshot: false, defersKeys, previousKeys })
      ),
      Effect.scoped,
      Effect.mapError((error) => isRefusedBySql(error) && isRefusal(error) ? new Refused({ error }) : error)
    )

  const writeSnapshot = Effect.suspend(() => writeTables(tables, staged, { isSnapshot: true, defersKeys: true }))
  const withoutIndexes = Effect.gen(function*() {
    for (const entry of (yield* tables.entries.all).values()) {
      if (isCopied(entry) && entry.isMade) yield* dropIndexes(dialect, entry)
    }
    yield* writeSnapshot
  })
  // PostgreSQL's indexes may refuse what SQLite's have taken. Made afterwards, they are left out with a warning instead.
  const writeStaged = dialect.name === "postgres"
    ? Effect.catchIf(dialect.transaction(writeSnapshot), isRefusal, () => withoutIndexes)
    : writeSnapshot

  const sinkTable: SinkTable<TablesSinkError, never> = {
    isCurrent: isCurrent(tables),
    beginSnapshot: Effect.suspend(() => {
      direct = directTables && !hasDirectFailed ? new DirectLoad(tables, directTables) : undefined
      staged = spilledRecords(staging)
      return dropLoadTables(tables)
    }),
    addRecords: (entities) =>
      Effect.flatMap(
        resolveRecords({}, entities),
        (records) => direct ? Effect.mapError(direct.add(records), orCarefully) : staged.add(records, tables.isPicked)
      ),
    beforeReplace: Effect.suspend(() => prepareEnums(staged.descriptions.values())),
    replace: Effect.suspend(() => direct?.finish ?? writeStaged),
    replaceFailure: (error) => direct ? orCarefully(error) : error,
    apply: applyWith(false),
    applyInOrder: applyWith(true),
    // The source may long since have corrected the value, and a careful load goes straight to its present state.
    applyFailure: orCarefully
  }

  const sink = makeSqlSink(parts, sinkTable, {
    describe: Effect.fnUntraced(function*(snapshot) {
      directTables = (yield* checkSource(tables, snapshot)) ? snapshot.tables : undefined
      yield* prepareEnums(snapshot.tables ?? [])
    }),
    gather: {
      isWanted: () => direct === undefined,
      fold: (changes) =>
        state.step(undefined, Effect.flatMap(lastValues(changes), (records) => staged.add(records, tables.isPicked)))
    }
  })

  return {
    ...sink,
    commitSnapshot: (checkpoint) => allowingReshapes(dialect, sink.commitSnapshot(checkpoint)),
    applyChanges: Effect.fnUntraced(function*(changes, checkpoint) {
      const described = changes.filter(({ header }) => isDescriptionKey(header.key))
      if (described.length > 0) {
        const { descriptions } = yield* splitRecords(yield* lastValues(described))
        yield* prepareEnums(descriptions.values())
      }
      yield* allowingReshapes(dialect, sink.applyChanges(changes, checkpoint))
    })
  }
}
