// The sink of collections that share a stream. Their tables have one checkpoint, and every commit reconciles them all in
// one transaction, so the user's foreign keys between them hold.
//
// A snapshot is staged, and the changes after it are folded into it up to the feed's head. Only then are the tables'
// descriptions checked, since a table may have joined after the snapshot. A table that changes its form or leaves the
// stream asks for such a load, which either takes the new form or fails, with the rows as they were.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import { InvalidInput, type RecordError } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { keyedBodies, resolveChanges } from "../../records/internal/resolveRecords.js"
import type { TypedColumns } from "../../replication/columns/columnSink.js"
import type { CopySession } from "../../replication/columns/CopySession.js"
import type { Target } from "../../replication/columns/copyTypes.js"
import type { ColumnDialect } from "../../replication/columns/dialects/ColumnDialect.js"
import { reconcile } from "../../replication/columns/reconcile.js"
import { refuseSelfCopy } from "../../replication/columns/selfCopy.js"
import { TableCopy } from "../../replication/columns/TableCopy.js"
import { batchTarget, spilledTarget } from "../../replication/columns/targets.js"
import { ReloadNeeded } from "../../replication/run/sinkInternals.js"
import { openBookkeeping } from "../../replication/sql/sinkFormats.js"
import { isRefusedBySql } from "../../replication/sql/sqlAttempts.js"
import { type Batches, makeSqlSink, markRefusal, sinkParts } from "../../replication/sql/sqlSinkSteps.js"
import type { SqlSinkError } from "../../replication/SqlSinkTypes.js"
import { withKeysDeferred } from "../../replication/tables/deferredKeys.js"
import { KeyChanges } from "../../replication/tables/KeyChanges.js"
import { refuseTableOfMany } from "../../replication/tables/tablePlaces.js"
import { spilledRecords } from "../../replication/tables/tableRecords.js"
import { openMemberClaims } from "./memberClaims.js"
import type { Descriptions, StreamView } from "./sharedStream.js"

type Failure = RecordError | InvalidInput | SqlSinkError
type Session = CopySession<RecordError>

/** One collection's table. */
export interface CollectionTable extends TypedColumns<RecordError> {
  readonly name: string
  /** What the stream calls it. */
  readonly source: string
  /** What the stream has before each of its keys. */
  readonly keyPrefix: string
}

const formOf = (table: TableDescription | undefined) =>
  JSON.stringify(
    table && [table.key, table.columns.map(({ isArray, kind, name, type }) => [name, type, kind, isArray])]
  )

/** Each record's last value in some changes, which spill into a temporary table if they come in several batches. */
const lastValues = Effect.fnUntraced(function*(session: Session, count: number) {
  const spilled = count > 1 ? yield* spilledTarget(session.table.dialect) : undefined
  const load = Effect.fnUntraced(function*(keys: ReadonlyArray<string>) {
    const folded = spilled ? yield* spilled.load(keys) : new Map<string, MemoryBody>()
    const records = new Map(yield* session.load(keys.filter((key) => !folded.has(key))))
    for (const [key, body] of folded) if (body) records.set(key, body)
    return records
  })
  let target: Target = spilled ?? batchTarget(new Map())
  return {
    add: Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
      const records = yield* resolveChanges({}, changes, load)
      if (spilled) yield* spilled.add(records)
      else target = batchTarget(records)
    }),
    reconciliation: (previousKeys: Target["previousKeys"]) => ({ session, target: { ...target, previousKeys } })
  }
})

/** A sink for these tables, with its parts. */
export const makeSharedSink = Effect.fnUntraced(
  function*(
    dialect: ColumnDialect,
    view: StreamView,
    tables: ReadonlyArray<CollectionTable>,
    { isStrict, isPerTenant }: { readonly isStrict: boolean; readonly isPerTenant: boolean }
  ) {
    const tableNames = tables.map(({ name }) => name)
    const repeated = tableNames.find((name, place) => tableNames.indexOf(name) !== place)
    if (repeated !== undefined) {
      return yield* new InvalidInput({ detail: `the table ${quoted(repeated)} cannot hold two collections` })
    }
    const [first, ...others] = tableNames.toSorted()
    const parts = sinkParts(dialect, yield* openBookkeeping(dialect, first!, "columns"))
    const claims = yield* openMemberClaims(dialect, view.stream, others)
    const { names, staging, state } = parts
    const { query, sql } = dialect
    const entries = tables.map(({ keyPrefix, name }) => keyPrefix + name)
    const copies = tables.map(({ name, schema }, place) =>
      new TableCopy(dialect, names, { table: name, entry: entries[place]!, key: undefined, isStrict, schema })
    )
    // A table that is left out for a while misses changes, so it must not find its ledger when it comes back.
    const forgetOtherTables = query(sql`DELETE FROM ${sql(names.ledger)} WHERE name NOT IN ${sql.in(entries)}`)
    /** A table without a ledger has not been loaded by this replica. */
    const isCurrent = Effect.every(
      copies,
      (copy) => Effect.flatMap(copy.stored, (stored) => stored ? copy.isCurrent : Effect.succeed(false))
    ).pipe(Effect.zipWith(claims.areKept, (areCurrent, areKept) => areCurrent && areKept))
    /** As of the snapshot that is being loaded, with the changes that have been folded into it. */
    let descriptions: Descriptions = new Map()

    let position: Checkpoint | undefined
    let staged = spilledRecords(staging)

    const stage = (sorted: ReadonlyArray<Iterable<readonly [string, MemoryBody | undefined]>>) => {
      const prefixed = sorted.flatMap((records, place) =>
        Array.from(records, ([key, body]) => [tables[place]!.keyPrefix + key, body] as const)
      )
      return staged.add(new Map(prefixed), () => true)
    }

    const fold = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
      for (const [place, description] of yield* view.descriptionsIn(changes)) descriptions.set(place, description)
      const resolved = yield* Effect.forEach(
        yield* view.sortChanges(changes),
        (own, place) => resolveChanges({}, own, staged.targetOf(tables[place]!.source, false).load)
      )
      yield* stage(resolved)
    })

    /** A second try for a write that was refused. It gets circles of foreign keys through, but keeps readers waiting. */
    const deferringKeys = (write: Effect.Effect<void, Failure>) => withKeysDeferred(dialect, tableNames, write)

    const writeStaged = Effect.gen(function*() {
      const sessions = yield* Effect.forEach(
        copies,
        (copy, place) => Effect.flatMap(copy.fit(descriptions.get(place)), (fit) => copy.startLoad(fit))
      )
      let write: Effect.Effect<void, Failure> = reconcile(
        sessions.map((session, place) => ({ session, target: staged.targetOf(tables[place]!.source, true) }))
      )
      for (const [place, { around }] of tables.entries()) write = around(sessions[place]!, undefined, write)
      yield* write
      yield* Effect.forEach(copies, (copy, place) => copy.finishLoad(sessions[place]!))
    })

    const replace = Effect.zipRight(
      Effect.suspend(() => Effect.zipRight(view.check(descriptions), position ? claims.renew(position) : Effect.void)),
      Effect.catchIf(dialect.transaction(writeStaged), isRefusedBySql, () => deferringKeys(writeStaged))
    )

    /** The places of the tables that these batches write to. It asks for a load if one has changed its form or left. */
    const survey = Effect.fnUntraced(function*({ all }: Batches) {
      const touched = new Set<number>()
      const described: Descriptions = new Map()
      yield* Stream.runForEach(
        all,
        Effect.fnUntraced(function*(changes) {
          const sorted = yield* view.sortChanges(changes)
          for (const [place, own] of sorted.entries()) if (own.length > 0) touched.add(place)
          for (const [place, description] of yield* view.descriptionsIn(changes)) described.set(place, description)
        })
      )
      for (const [place, description] of described) {
        const stored = yield* copies[place]!.stored
        if (formOf(description) !== formOf(stored?.ledger.description)) {
          return yield* new ReloadNeeded(`the source of the table ${quoted(tableNames[place]!)} has changed`)
        }
      }
      return [...touched].toSorted((a, b) => a - b)
    })

    const neighbours = Effect.succeed(
      copies.map((copy) => ({ table: copy.options.table, open: copy.withSession(Effect.succeed) }))
    )

    const writeLastValues = Effect.fnUntraced(function*(sessions: ReadonlyMap<number, Session>, batches: Batches) {
      const folds = yield* Effect.forEach(
        sessions,
        ([place, session]) => Effect.map(lastValues(session, batches.count), (values) => ({ place, ...values }))
      )
      const keyChanges = new KeyChanges()
      yield* Stream.runForEach(
        batches.all,
        Effect.fnUntraced(function*(changes) {
          keyChanges.add(changes)
          const sorted = yield* view.sortChanges(changes)
          yield* Effect.forEach(folds, ({ add, place }) => add(sorted[place]!))
        })
      )
      const moved = keyChanges.byTable
      yield* reconcile(
        folds.map(({ place, reconciliation }) => reconciliation(moved.get(tables[place]!.source))),
        neighbours
      )
    }, Effect.scoped)

    /** The survey has sorted the same changes, so this cannot fail. */
    const sortAgain = (changes: ReadonlyArray<FeedEntity>) => Effect.orDie(view.sortChanges(changes))

    const apply = Effect.fnUntraced(function*(batches: Batches) {
      const touched = yield* survey(batches)
      // Another tenant's replica can take one of these tables without the one that has the checkpoint.
      if (isPerTenant) yield* claims.hold(touched.map((place) => tableNames[place]!))
      const sessions = new Map<number, Session>()
      const openFrom = (index: number): Effect.Effect<void, Failure> => {
        const place = touched[index]
        if (place === undefined) return writeLastValues(sessions, batches)
        const own = Stream.map(Stream.mapEffect(batches.all, sortAgain), (sorted) => sorted[place]!)
        return copies[place]!.withSession((session) => {
          sessions.set(place, session)
          const rest = Effect.suspend(() => openFrom(index + 1))
          return tables[place]!.around(session, { count: batches.count, all: own }, rest)
        })
      }
      if (touched.length > 0) yield* openFrom(0)
    })

    const sink = makeSqlSink<Failure, never>(parts, {
      isCurrent: Effect.zipRight(forgetOtherTables, isCurrent),
      beginSnapshot: Effect.suspend(() => {
        staged = spilledRecords(staging)
        return forgetOtherTables
      }),
      addRecords: (entities) => keyedBodies({}, entities).pipe(Effect.flatMap(view.sortRecords), Effect.flatMap(stage)),
      beforeReplace: Effect.void,
      replace,
      apply: (batches) => markRefusal(apply(batches)),
      // The source's single steps are never taken, since they could set off a cascade into another table.
      applyInOrder: (batches) => deferringKeys(apply(batches)),
      // The source may long since have corrected the value, and a load goes straight to its present state.
      applyFailure: (error) => isRefusedBySql(error) ? new ReloadNeeded(error.message) : error
    }, {
      describe: Effect.fnUntraced(function*(snapshot) {
        descriptions = yield* view.describe(snapshot)
        position = snapshot.position
        yield* claims.refuseOtherStreams
        for (const name of tableNames) {
          if (snapshot.tables) yield* refuseSelfCopy(dialect, name, snapshot.position)
          yield* refuseTableOfMany(dialect, name)
        }
      }),
      gather: { isWanted: () => true, fold: (changes) => state.step(undefined, fold(changes)) }
    })
    return { sink, copies, state, isCurrent }
  }
)
