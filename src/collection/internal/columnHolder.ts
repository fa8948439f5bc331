import { SqlClient } from "@effect/sql/SqlClient"
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { sinkDatabase } from "../../database/Database.js"
import { makeColumnReplica } from "../../replication/columns/columnSink.js"
import { dialectOf } from "../../replication/columns/dialects/dialectOf.js"
import { internalsOf, type SnapshotStarted, withInternals } from "../../replication/run/sinkInternals.js"
import type { TenantOptions } from "../CollectionTypes.js"
import { makeColumnRecords } from "./columnRecords.js"
import type { HolderParts, RecordHolder } from "./holders.js"
import { type CollectionTable, makeSharedSink } from "./sharedSink.js"
import type { StreamView } from "./sharedStream.js"
import { sqlInstant } from "./sqlInstant.js"
import { takeTenantTables } from "./tenantTables.js"

/** The tables to keep collections in. */
export interface ColumnHolderOptions extends TenantOptions {
  /** In the order of the collections. */
  readonly tables: ReadonlyArray<string>
  readonly strict?: boolean | undefined
  readonly allowStale?: boolean | undefined
}

/** The sink of a collection that has its stream to itself. */
const makeOwnSink = Effect.fnUntraced(function*(view: StreamView, table: CollectionTable, strict: boolean) {
  const { copy, sink, state } = yield* makeColumnReplica({ table: table.name, strict }, table)
  const internals = internalsOf(sink)!
  const describe = (snapshot: SnapshotStarted) =>
    Effect.zipRight(view.describe(snapshot), internals.describe?.(snapshot) ?? Effect.void)
  return { sink: withInternals(sink, { ...internals, describe }), copies: [copy], isCurrent: copy.isCurrent, state }
})

/** Keeps each of a replica's collections in a table of the user's, by column name. */
export const makeColumnHolder = Effect.fnUntraced(
  function*<A, K extends keyof A>(
    { allowStale, strict, tables, tenant }: ColumnHolderOptions,
    { hubs, members, view }: HolderParts<A, K>
  ) {
    const dialect = yield* dialectOf(sinkDatabase(yield* SqlClient))
    const all = yield* Effect.forEach(
      members,
      (member, place) => makeColumnRecords(dialect, tables[place]!, member, () => hubs.isWatched(place))
    )
    const ofTenant = tenant === undefined ? undefined : yield* takeTenantTables(dialect, view.stream, tables)
    if (ofTenant?.wereEmptied) yield* Effect.forEach(all, ({ invalidate }) => invalidate)
    const guarded = <B, E>(place: number, read: Effect.Effect<B, E>) => ofTenant?.guards[place]!(read) ?? read
    const first = all[0]!
    const { copies, isCurrent, sink: inner, state } = first.keyPrefix === ""
      ? yield* makeOwnSink(view, first, strict === true)
      : yield* makeSharedSink(dialect, view, all, { isStrict: strict === true, isPerTenant: ofTenant !== undefined })

    const announce = Effect.suspend(() => {
      const written = all.map((records) => records.takeWritten())
      hubs.publish(written.map((changes) => changes ?? []))
      return Effect.forEach(all.filter((_, place) => written[place]), ({ invalidate }) => invalidate)
    })
    const announced = <E>(commit: Effect.Effect<void, E>) =>
      hubs.alone(Effect.uninterruptibleMask((restore) => {
        // A transaction that was rolled back may have left some.
        for (const records of all) records.takeWritten()
        return Effect.zipLeft(restore(commit), announce)
      }))
    const sink: typeof inner = {
      ...inner,
      commitSnapshot: (checkpoint) => announced(inner.commitSnapshot(checkpoint)),
      applyChanges: (changes, checkpoint) => announced(inner.applyChanges(changes, checkpoint))
    }

    const checkpoint = Option.getOrUndefined(yield* state.peek)
    // Rows that need a reload are not even right as of their checkpoint.
    const isIntact = checkpoint && allowStale && !(yield* state.needsReload)
      && (yield* dialect.transaction(Effect.zipRight(state.lock, isCurrent)))
    return {
      sink,
      stored: checkpoint,
      mayServeStored: isIntact === true,
      freshness: { storedAt: yield* state.freshAt, save: state.saveFreshAt },
      records: all.map(({ entries, get }, place) => ({
        entries: guarded(place, entries),
        get: (key: string) => guarded(place, get(copies[place]!, key))
      })),
      atOneInstant: sqlInstant(dialect, state.lock),
      seemsDamaged: Effect.exists(all, ({ seemsDamaged }, place) => seemsDamaged(copies[place]!))
    } satisfies RecordHolder<A, SqlError>
  }
)
