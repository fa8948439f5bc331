import { hasSourceType } from "./changedValues.js"
import type { CopySession } from "./CopySession.js"
import { hasOneSpelling } from "./dialects/postgresCells.js"
import { isPackable, type KeyedBody, type PackedRows, packRows } from "./dialects/postgresPacking.js"

/** Whether the table keeps every value and every key of its source as it comes, so that no row has to be read back. */
const takesPackedRows = <E>({ facts, ledger, settings, table }: CopySession<E>): boolean => {
  const [key, ...otherKeys] = table.key
  if (table.dialect.name !== "postgres" || settings.schema || facts.hasTriggers) return false
  if (!key || otherKeys.length > 0 || !hasOneSpelling(key)) return false
  // SQLite has many spellings of a time or a boolean.
  if (ledger.description?.database === "sqlite" && !/^(bigint|text)$/.test(key.fullType)) return false
  return table.columns.every((column, index) => isPackable(column) && hasSourceType(table, ledger, index))
}

/** Packs those records of a captured stream that can go into their table as they are. Undefined if none can. */
export const packRecords = <E>(session: CopySession<E>, records: Iterable<KeyedBody>): PackedRows | undefined => {
  if (!takesPackedRows(session)) return undefined
  const { ledger, table: { columns, keyIndexes } } = session
  const packed = packRows(columns, ledger.columns.map(({ field }) => field), keyIndexes[0]!, Array.from(records))
  return packed.count > 0 ? packed : undefined
}
