import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { Capture } from "./Capture.js"
import { BATCH_ROWS, type Flaw, FLAWS } from "./capturedRows.js"
import { keyInTenant, standInKey } from "./tenantKeys.js"
import { makeUnsettledKeys } from "./unsettledKeys.js"

/** A row that cannot be copied, under the key that its capture knows it by. */
export interface UncopiedRow {
  readonly key: string
  readonly flaw: Flaw
}

/**
 * The keys of a partitioned capture's rows that cannot be copied (tenants/stoppedTenants.ts). They share the table of
 * unsettled keys, with a list for each flaw under a name that no stream has. Change them in the head's exclusive section.
 */
export const makeUncopiedKeys = (database: Database, table: string) => {
  const lists = makeUnsettledKeys(database, table)
  const listOf = (capture: Capture, flaw: Flaw): Capture => ({ ...capture, stream: `${capture.stream} ${flaw}` })
  return {
    add: (capture: Capture, rows: ReadonlyArray<UncopiedRow>) =>
      Effect.forEach(
        FLAWS,
        (flaw) => lists.add(listOf(capture, flaw), rows.filter((row) => row.flaw === flaw).map(({ key }) => key)),
        { discard: true }
      ),
    remove: (capture: Capture, keys: ReadonlyArray<string>) =>
      Effect.forEach(FLAWS, (flaw) => lists.remove(listOf(capture, flaw), keys), { discard: true }),
    clear: (capture: Capture) => Effect.forEach(FLAWS, (flaw) => lists.clear(listOf(capture, flaw)), { discard: true }),
    /** One of a tenant's rows, if it has any. */
    firstOf: Effect.fnUntraced(function*(capture: Capture, tenant: string) {
      for (const flaw of FLAWS) {
        const start = flaw === "Key" ? standInKey(tenant, "") : keyInTenant(tenant, "")
        const [first] = yield* database.rows<readonly [string]>(
          `SELECT key FROM ${table} WHERE capture = ? AND key >= ? ORDER BY key LIMIT 1`,
          [listOf(capture, flaw).stream, start]
        )
        if (first?.[0].startsWith(start)) return { key: first[0], flaw } satisfies UncopiedRow
      }
      return undefined
    }),
    /** Gives `use` all rows, some thousands at a time. */
    eachBatch: Effect.fnUntraced(
      function*<E>(capture: Capture, use: (rows: ReadonlyArray<UncopiedRow>) => Effect.Effect<unknown, E>) {
        for (const flaw of capture.partitionBy === undefined ? [] : FLAWS) {
          let keys = yield* lists.list(listOf(capture, flaw), BATCH_ROWS)
          while (keys.length > 0) {
            yield* use(keys.map((key) => ({ key, flaw })))
            keys = yield* lists.list(listOf(capture, flaw), BATCH_ROWS, keys.at(-1))
          }
        }
      }
    )
  }
}

/** See `makeUncopiedKeys`. */
export type UncopiedKeys = ReturnType<typeof makeUncopiedKeys>
