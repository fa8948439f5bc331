import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { SinkDatabase } from "../../database/Database.js"
import { quoted } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"
import type { Bookkeeping } from "../sql/bookkeeping.js"
import { Ledger } from "./ledger.js"

/** A ledger, and how many rows its table should have at least. */
export interface StoredLedger {
  readonly ledger: Ledger
  readonly rowCount: number
}

/** Reads and writes one table's ledger. `entry` tells it from those of the replica's other tables. */
export const ledgerStore = ({ query, sql }: SinkDatabase, names: Bookkeeping, entry: string) => {
  const table = sql(names.ledger)
  const damaged = () =>
    new RepositoryError({ reason: "Failed", detail: `the replica ${quoted(names.replica)} has a damaged ledger` })
  /** It is read for each batch, and rarely changes. */
  let decoded: { readonly text: string; readonly ledger: Ledger } | undefined
  return {
    read: Effect.gen(function*() {
      const [row] = yield* query<readonly [string, unknown]>(
        sql`SELECT ledger, row_count FROM ${table} WHERE name = ${entry}`
      )
      if (!row) return undefined
      const [text, rowCount] = row
      if (decoded?.text !== text) {
        decoded = { text, ledger: yield* Effect.orElseFail(Schema.decode(Ledger)(text), damaged) }
      }
      return { ledger: decoded.ledger, rowCount: Number(rowCount) } satisfies StoredLedger
    }),
    write: ({ ledger, rowCount }: StoredLedger) =>
      Effect.asVoid(query(sql`INSERT INTO ${table} VALUES (${entry}, ${JSON.stringify(ledger)}, ${rowCount})
        ON CONFLICT (name) DO UPDATE SET ledger = excluded.ledger, row_count = excluded.row_count`))
  }
}
