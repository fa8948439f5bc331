// A table holds one tenant's rows at a time, and the next user of a device finds the last one's in it. So opening a
// tenant first empties the tables that another has left, which needs no source. A replica of that other tenant may still
// be running: its writes then fail, as after any takeover, and its reads must fail too, or they would show the new rows.
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { quoteTable } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"
import type { ColumnDialect } from "../../replication/columns/dialects/ColumnDialect.js"
import type { ReplicaState } from "../../replication/sql/replicaState.js"
import { bucketOf } from "../../wire/tenants.js"
import { openStates } from "./memberClaims.js"

/** Deletes in such a way that no foreign key between the tables is in the way. */
const deleteRows = (dialect: ColumnDialect, tables: ReadonlyArray<string>) => {
  const deletions = tables.map((table) => `DELETE FROM ${quoteTable(table)}`)
  const together = deletions.map((deletion, place) => `datareplication_${place} AS (${deletion})`)
  const statements = dialect.name === "postgres" ? [`WITH ${together.join(", ")} SELECT 1`] : deletions
  return Effect.zipRight(dialect.prepareTransaction([]), Effect.forEach(statements, (text) => dialect.query(text)))
}

/** Gives a read's result only if the table was this stream's all the while. */
const makeReadGuard = (table: string, state: ReplicaState, stream: string) => {
  let lastRun: string | undefined
  return Effect.fnUntraced(function*<A, E>(read: Effect.Effect<A, E>) {
    while (true) {
      const runBefore = lastRun
      // Its error is held back too, since that may name a key.
      const result = yield* Effect.either(read)
      const holder = yield* state.holder
      if (holder.stream !== stream) {
        const detail = `the table ${quoted(table)} has been opened for another tenant; give each a table of its own`
        return yield* new RepositoryError({ reason: "Failed", detail })
      }
      lastRun = holder.run
      if (holder.run === runBefore) return yield* result
    }
  })
}

/** Makes tables those of a tenant's stream. It gives a guard for the reads of each, and whether any had to be emptied. */
export const takeTenantTables = Effect.fnUntraced(
  function*(dialect: ColumnDialect, stream: string, tables: ReadonlyArray<string>) {
    const { query, sql } = dialect
    const bucketPrefix = `${bucketOf(stream)}/`
    const all = yield* openStates(dialect, tables)
    const isOtherTenants = ({ state }: (typeof all)[number]) =>
      Effect.map(state.peek, Option.exists(({ stream: held = "" }) => held !== stream && held.startsWith(bucketPrefix)))

    const emptyTables: Effect.Effect<void, SqlError | RepositoryError> = Effect.gen(function*() {
      // In the order in which a group's own writes take these locks.
      for (const { state } of all.toSorted((a, b) => a.table < b.table ? -1 : 1)) yield* state.lock
      const left = yield* Effect.filter(all, isOtherTenants)
      for (const { names, state } of left) {
        // This checkpoint only names the stream, since a replica that needs a reload goes on from none.
        yield* state.claim(() => state.step({ _tag: "Time", epochMillis: 0, stream }, state.setNeedsReload(true)))
        yield* query(sql`DELETE FROM ${sql(names.staging)}`)
        yield* query(sql`DELETE FROM ${sql(names.kept)}`)
        yield* query(`DROP TABLE IF EXISTS ${quoteTable(names.load)}`)
      }
      if (left.length > 0) yield* deleteRows(dialect, left.map(({ table }) => table))
    })

    const wereEmptied = yield* Effect.exists(all, isOtherTenants)
    if (wereEmptied) yield* dialect.transaction(emptyTables)
    return { wereEmptied, guards: all.map(({ state, table }) => makeReadGuard(table, state, stream)) }
  }
)
