/** A name as SQL, whatever characters it has. */
export const quoteName = (name: string): string => `"${name.replaceAll('"', '""')}"`

/** Text as SQL, for the definitions that take no parameters. */
export const quoteText = (text: string): string => `'${text.replaceAll("'", "''")}'`

/** A table's name as SQL. As in `@effect/sql`, a dot separates it from its schema. */
export const quoteTable = (table: string): string => table.split(".").map(quoteName).join(".")

/** PostgreSQL cuts a longer name short, without an error. */
export const POSTGRES_NAME_BYTES = 63

/** The start of a name that has at most so many bytes. By default, that is what PostgreSQL keeps of it. */
export const cutName = (name: string, bytes = POSTGRES_NAME_BYTES): string =>
  name.slice(0, new TextEncoder().encodeInto(name, new Uint8Array(bytes)).read)

/** A name as SQLite compares it, which ignores the case of ASCII letters only. */
export const foldSqliteName = (name: string): string => name.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())

/** The two parts of a SQLite table's name. */
export const sqliteTableName = (table: string): { readonly schema: string; readonly name: string } => {
  const parts = table.split(".")
  return { schema: parts.at(-2) ?? "main", name: parts.at(-1)! }
}
