/** A name as SQL, whatever characters it has. */
export const quoteName = (name: string): string => `"${name.replaceAll('"', '""')}"`

/** Text as SQL, for the definitions that take no parameters. */
export const quoteText = (text: string): string => `'${text.replaceAll("'", "''")}'`

/** A table's name as SQL. As in `@effect/sql`, a dot separates it from its schema. */
export const quoteTable = (table: string): string => table.split(".").map(quoteName).join(".")
