// In a stream of many tables, a record's key is its table's name, a slash, and the key that it would have in a stream of
// its own. Its body is the row alone. So compaction, retention and caching need to know nothing of tables.
//
// A captured stream also has a record for each table, under `$table/` and its name, whose body is a `StreamTable`:
//
// - A snapshot has all of those in its first page, and its index lists them as `tables`.
// - A table joins with a PUT of that record, and leaves with a DELETE of it and of all its rows.
// - A transaction that changes a table's `form`, or makes it join, also has a PUT of each of its rows and a DELETE of each
//   key that it no longer has. Earlier changes of the same transaction may still be in the old form, so a reader takes
//   each key's last change, and the descriptions before the rows.

/** What the records that describe tables have in place of a table's name. */
export const DESCRIPTIONS = "$table"

/** An extra header of a captured row that leaves out a member, as it does for NULL in a JSON column. */
export const OMITS_MEMBER = "omits-member"

/** An extra header of a captured row whose key has changed: its record's old key, percent-encoded. That has its DELETE first. */
export const PREVIOUS_KEY = "previous-key"

const DESCRIPTION_PREFIX = `${DESCRIPTIONS}/`

/** How the keys of a table's rows start. A slash, a percent sign and a dollar sign in its name are percent-encoded. */
export const keyPrefixOf = (table: string): string =>
  `${table.replace(/[/%$]/g, (character) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`)}/`

/** The key of the record that describes a table. */
export const descriptionKeyOf = (table: string): string => DESCRIPTION_PREFIX + table

/** Whether a key is that of a table's description. */
export const isDescriptionKey = (key: string | undefined): boolean => key?.startsWith(DESCRIPTION_PREFIX) === true

/** What a key of a stream of many tables names. */
export type TableKey =
  | { readonly _tag: "Row"; readonly table: string; readonly key: string }
  | { readonly _tag: "Description"; readonly table: string }

/** Takes a key apart. Undefined if it names no table. */
export const splitTableKey = (key: string): TableKey | undefined => {
  const slash = key.indexOf("/")
  if (slash < 0) return undefined
  const start = key.slice(0, slash)
  const rest = key.slice(slash + 1)
  if (start === DESCRIPTIONS) return { _tag: "Description", table: rest }
  const table = start.includes("%") ? start.replace(/%(2F|25|24)/g, decodeURIComponent) : start
  return { _tag: "Row", table, key: rest }
}

/** Whether a key is that of a row of one of these tables. */
export const isRowOf = (tables: ReadonlySet<string>, key: string): boolean => {
  const named = splitTableKey(key)
  return named?._tag === "Row" && tables.has(named.table)
}
