// A sink in real columns. A batch of changes is reconciled with the table at once. A snapshot takes one of two ways:
//
//   Direct    The table is missing or empty, and its rows are loaded as they arrive (directLoad.ts).
//   Careful   The snapshot is staged, the changes after it are folded into it, and the table is reconciled with the result.
//             So a row that is newer than the snapshot is never removed and added again.
import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { sinkDatabase } from "../../database/Database.js"
import { quoteTable } from "../../database/names.js"
import type { FeedEntity } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import { ReloadNeeded, type SnapshotStarted } from "../run/sinkInternals.js"
import { openBookkeeping } from "../sql/sinkFormats.js"
import { isRefusedBySql } from "../sql/sqlAttempts.js"
import { type Batches, makeSqlSink, markRefusal, Refused, sinkParts, type SinkTable } from "../sql/sqlSinkSteps.js"
import type { ColumnSinkOptions, SqlSinkError } from "../SqlSinkTypes.js"
import { refuseTableOfMany } from "../tables/tablePlaces.js"
import type { CopySession } from "./CopySession.js"
import { aboutCopy, type RowSchema } from "./copyTypes.js"
import { dialectOf } from "./dialects/dialectOf.js"
import { createLoadTable, finishLoad, loadRecords } from "./directLoad.js"
import { shapeOf } from "./fitLedger.js"
import { reconcile } from "./reconcile.js"
import { refuseSelfCopy } from "./selfCopy.js"
import { type Fit, TableCopy } from "./TableCopy.js"
import { batchTarget, snapshotTarget, spilledTarget } from "./targets.js"

type Failure<E> = E | InvalidInput | SqlSinkError

/** Runs around each write to the table, in its transaction. `batches` is undefined for a snapshot. */
export type AroundWrite<E> = <E2>(
  session: CopySession<E>,
  batches: Batches | undefined,
  write: Effect.Effect<void, E2>
) => Effect.Effect<void, Failure<E> | E2>

/** What a collection adds to a sink in real columns. */
export interface TypedColumns<E> {
  readonly schema: RowSchema<E>
  readonly around: AroundWrite<E>
}

/** Folds a very large transaction into each record's last value, which is all that the table has to take. */
const foldBatches = Effect.fnUntraced(function*<E>(session: CopySession<E>, { all }: Batches) {
  const target = yield* spilledTarget(session.table.dialect)
  const load = Effect.fnUntraced(function*(keys: ReadonlyArray<string>) {
    const folded = yield* target.load(keys)
    const records = new Map<string, MemoryBody>(yield* session.load(keys.filter((key) => !folded.has(key))))
    for (const [key, body] of folded) if (body) records.set(key, body)
    return records
  })
  yield* Stream.runForEach(all, (changes) => Effect.flatMap(resolveChanges({}, changes, load), target.add))
  return target
})

const writeBatch = <E>(session: CopySession<E>, changes: ReadonlyArray<FeedEntity>, isStep = false) =>
  Effect.flatMap(
    resolveChanges({}, changes, (keys) => session.load(keys)),
    (records) => markRefusal(reconcile([{ session, target: { ...batchTarget(records), isStep } }]))
  )

const writeLastValues = <E>(session: CopySession<E>, batches: Batches) =>
  batches.count === 1
    ? Stream.runForEach(batches.all, (changes) => writeBatch(session, changes))
    : Effect.scoped(
      Effect.flatMap(foldBatches(session, batches), (target) => markRefusal(reconcile([{ session, target }])))
    )

/** Whether nothing of the user's can tell that a row has had another value within a transaction. */
const isUnwatched = <E>({ facts, ledger }: CopySession<E>) =>
  ledger.description !== undefined && !facts.hasTriggers && !facts.isReferenced

/**
 * Writes a very large transaction a batch at a time, which takes half as long as folding it. It fails where a deletion
 * would cost the values in the user's own columns, since a later batch may bring the row back.
 */
const writeBatchByBatch = <E>(session: CopySession<E>, { all }: Batches) => {
  const hasOwnColumns = session.facts.columns.length > session.table.columns.length
  return Stream.runForEach(
    all,
    (changes): Effect.Effect<void, Failure<E> | Refused> =>
      hasOwnColumns && changes.some(({ header }) => header.operation === "DELETE")
        ? aboutCopy(session.table.name, "has columns that a deletion would empty")
        : writeBatch(session, changes)
  )
}

const writeInOrder = <E>(session: CopySession<E>, { all }: Batches) =>
  Stream.runForEach(Stream.flattenIterables(all), (change) => writeBatch(session, [change], true))

/** An older release did not keep the records that a schema refused, so a patch to one of those needs a reload. */
const checkPatched = Effect.fnUntraced(function*<E>(session: CopySession<E>, changes: ReadonlyArray<FeedEntity>) {
  const firstOperations = new Map(changes.toReversed().map(({ header }) => [header.key ?? "", header.operation]))
  const patched = [...firstOperations].filter(([, operation]) => operation === "PATCH").map(([key]) => key)
  if ((yield* session.load(patched)).size < patched.length) {
    return yield* new ReloadNeeded("a patch has come for a record that an older release may have left out")
  }
})

const isFittable = ({ facts, missing, typeChanges }: Fit) =>
  !facts || (!facts.hasTriggers && missing.length + typeChanges.length === 0)

/** A sink that writes each record's fields to the columns of the same names, with its parts. */
export const makeColumnReplica = Effect.fnUntraced(
  function*<E = never>(options: ColumnSinkOptions, typed?: TypedColumns<E>) {
    const { key, strict = false, table } = options
    const dialect = yield* dialectOf(sinkDatabase(yield* SqlClient))
    const parts = sinkParts(dialect, yield* openBookkeeping(dialect, table, "columns"))
    const { names, staging, state } = parts
    const copy = new TableCopy(dialect, names, { table, entry: "", key, isStrict: strict, schema: typed?.schema })
    const around: AroundWrite<E> = typed?.around ?? ((_, __, write) => write)
    const dropLoadTable = dialect.query(`DROP TABLE IF EXISTS ${quoteTable(names.load)}`)

    /** Only a run announces a snapshot, and only a run can start again if the direct way fails. */
    let announced: SnapshotStarted | undefined
    let direct: { readonly session: CopySession<E>; readonly fit: Fit } | undefined
    let hasDirectFailed = false

    const giveUpDirect = ({ message }: Error) => {
      hasDirectFailed = true
      return new ReloadNeeded(message)
    }
    const orCarefully = <A, E2>(step: Effect.Effect<A, E2>) =>
      Effect.mapError(
        step,
        (error) => isRefusedBySql(error) || error instanceof InvalidInput ? giveUpDirect(error) : error
      )

    const beginDirect = Effect.gen(function*() {
      const fit = yield* copy.fit(announced?.table)
      if (!isFittable(fit)) return
      const existing = fit.facts && (yield* copy.session(fit.facts, { ledger: fit.ledger, rowCount: 0 }))
      if (existing && (!existing.table.hasUniqueKey || (yield* existing.table.has()))) return
      yield* state.setNeedsReload(true)
      yield* createLoadTable(dialect, names.load, table, fit.facts, fit.ledger)
      const session = existing
        ?? (yield* copy.session((yield* dialect.inspect(names.load))!, { ledger: fit.ledger, rowCount: 0 }))
      yield* session.kept.clear
      direct = { session, fit }
    })

    const finishDirect = Effect.fnUntraced(function*(session: CopySession<E>, { facts }: Fit) {
      const now = yield* dialect.inspect(table)
      const isAsItWas = JSON.stringify(now && shapeOf(now)) === JSON.stringify(facts && shapeOf(facts))
      if (!isAsItWas || (now && (yield* session.table.has()))) {
        return yield* new ReloadNeeded("its table has changed meanwhile")
      }
      yield* around(session, undefined, orCarefully(finishLoad(session, names.load, !facts)))
      yield* copy.finishLoad(session)
    })

    const finishCarefully = Effect.gen(function*() {
      const session = yield* copy.startLoad(yield* copy.fit(announced?.table))
      yield* around(session, undefined, reconcile([{ session, target: snapshotTarget(staging) }]))
      yield* copy.finishLoad(session)
      hasDirectFailed = false
    })

    const applyWith = (write: typeof writeLastValues<E>) => (batches: Batches) =>
      copy.withSession(Effect.fnUntraced(function*(session) {
        if (typed && session.ledger.upgrade) {
          yield* Stream.runForEach(batches.all, (changes) => checkPatched(session, changes))
        }
        yield* around(session, batches, write(session, batches))
      }))

    /** A state between two batches may break a constraint that the last one meets. Then nothing is written. */
    const tryBatchByBatch = (batches: Batches) =>
      copy.withSession((session) =>
        isUnwatched(session) ? Effect.as(writeBatchByBatch(session, batches), true) : Effect.succeed(false)
      ).pipe(
        dialect.transaction,
        Effect.catchIf(
          (error) => error instanceof Refused || error instanceof InvalidInput,
          () => Effect.succeed(false)
        )
      )

    const sinkTable: SinkTable<Failure<E>, never> = {
      isCurrent: copy.isCurrent,
      beginSnapshot: Effect.suspend(() => {
        direct = undefined
        return Effect.zipRight(dropLoadTable, announced && !hasDirectFailed ? orCarefully(beginDirect) : Effect.void)
      }),
      addRecords: (entities) =>
        Effect.suspend((): Effect.Effect<void, Failure<E>> =>
          direct
            ? orCarefully(loadRecords(direct.session, names.load, entities))
            : Effect.flatMap(resolveRecords({}, entities), staging.write)
        ),
      // SQLite can change a type only outside a transaction.
      beforeReplace: Effect.gen(function*() {
        if (direct || dialect.name !== "sqlite") return
        const { typeChanges } = yield* copy.fit(announced?.table)
        yield* copy.changeTypes(typeChanges, Effect.zipRight(state.lockAsOwner, state.setNeedsReload(true)))
      }),
      replace: Effect.suspend(() => direct ? finishDirect(direct.session, direct.fit) : finishCarefully),
      replaceFailure: (error) => direct && isRefusedBySql(error) ? giveUpDirect(error) : error,
      // The source may long since have corrected the value, and a careful load goes straight to its present state.
      applyFailure: (error) => isRefusedBySql(error) ? giveUpDirect(error) : error,
      apply: Effect.fnUntraced(function*(batches) {
        const isWritten = batches.count > 1 && !typed && (yield* tryBatchByBatch(batches))
        if (!isWritten) yield* applyWith(writeLastValues)(batches)
      }),
      applyInOrder: applyWith(writeInOrder)
    }

    /** Refuses what cannot work before anything is downloaded. */
    const checkSource = ({ position, table: description }: SnapshotStarted) =>
      Effect.all([
        description ? refuseSelfCopy(dialect, table, position) : Effect.void,
        refuseTableOfMany(dialect, table),
        copy.fit(description)
      ])

    const sink = makeSqlSink<Failure<E>, never>(parts, sinkTable, {
      describe: (snapshot) =>
        Effect.map(checkSource(snapshot), () => {
          announced = snapshot
        }),
      upgrade: {
        isNeeded: Effect.map(copy.stored, (stored) => stored?.ledger.upgrade === "undescribed"),
        describe: (snapshot) =>
          Effect.zipRight(checkSource(snapshot), state.step(undefined, copy.describeUpgraded(snapshot.table)))
      },
      gather: {
        isWanted: () => direct === undefined,
        fold: (changes) =>
          state.step(undefined, Effect.flatMap(resolveChanges({}, changes, staging.load), staging.write))
      }
    })
    return { sink, copy, state }
  }
)

/** A sink that writes each record's fields to the columns of the same names. */
export const makeColumnSink = (options: ColumnSinkOptions) => Effect.map(makeColumnReplica(options), ({ sink }) => sink)
