import * as Arr from "effect/Array"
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

/** A ledger as its row has it. */
export type LedgerRow = readonly [entry: string, text: string, rowCount: unknown]

const ENTRIES_PER_STATEMENT = 500

/** The rows of those of these ledgers that are stored, by entry. */
export const readLedgerRows = ({ query, sql }: SinkDatabase, names: Bookkeeping, entries: ReadonlyArray<string>) =>
  Effect.forEach(
    Arr.chunksOf(entries, ENTRIES_PER_STATEMENT),
    (part) =>
      query<LedgerRow>(sql`SELECT name, ledger, row_count FROM ${sql(names.ledger)} WHERE name IN ${sql.in(part)}`)
  ).pipe(Effect.map((parts) => new Map(parts.flat().map((row) => [row[0], row]))))

/** Reads and writes one table's ledger. `entry` tells it from those of the replica's other tables. */
export const ledgerStore = (database: SinkDatabase, names: Bookkeeping, entry: string) => {
  const { query, sql } = database
  const table = sql(names.ledger)
  const damaged = () =>
    new RepositoryError({ reason: "Failed", detail: `the replica ${quoted(names.replica)} has a damaged ledger` })
  /** It is read for each batch, and rarely changes. */
  let decoded: { readonly text: string; readonly ledger: Ledger } | undefined
  const decode = Effect.fnUntraced(function*(row: LedgerRow | undefined) {
    if (!row) return undefined
    const [, text, rowCount] = row
    if (decoded?.text !== text) {
      decoded = { text, ledger: yield* Effect.orElseFail(Schema.decode(Ledger)(text), damaged) }
    }
    return { ledger: decoded.ledger, rowCount: Number(rowCount) } satisfies StoredLedger
  })
  return {
    decode,
    read: Effect.flatMap(readLedgerRows(database, names, [entry]), (rows) => decode(rows.get(entry))),
    write: ({ ledger, rowCount }: StoredLedger) =>
      Effect.asVoid(query(sql`INSERT INTO ${table} VALUES (${entry}, ${JSON.stringify(ledger)}, ${rowCount})
        ON CONFLICT (name) DO UPDATE SET ledger = excluded.ledger, row_count = excluded.row_count`))
  }
}
