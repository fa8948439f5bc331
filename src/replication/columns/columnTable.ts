import type { SqlError } from "@effect/sql/SqlError"
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type { TableColumn } from "../../database/catalog.js"
import type { Row } from "../../database/Database.js"
import { quoteName, quoteTable } from "../../database/names.js"
import { rowWriter, unescapedValue } from "../../database/rowJson.js"
import { randomToken } from "../../internal/bytes.js"
import { describe, quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import { valuesOfKey } from "../../records/internal/recordKeys.js"
import type { ColumnDialect } from "./columnDialect.js"

/** A row's JSON values by column name, each as it was spelt. */
export type RowValues = ReadonlyMap<string, string>

type Failure = SqlError | InvalidInput

/** SQLite takes 32,766 parameters a statement. */
const MOST_PARAMETERS = 30_000
const MOST_ROWS = 1000
const LABEL: TableColumn = {
  name: "",
  type: "text",
  kind: "text",
  isArray: false,
  cast: "text",
  isGenerated: false,
  keyPlace: 0
}

/** The statements on a user's table. Only `columns`, which include the key's, are ever read or written. */
export const makeColumnTable = (
  dialect: ColumnDialect,
  name: string,
  columns: ReadonlyArray<TableColumn>,
  key: ReadonlyArray<TableColumn>
) => {
  const { query } = dialect
  const table = quoteTable(name)
  const writeRow = rowWriter(columns)
  const others = columns.filter((column) => !key.includes(column))
  const keyFirst = [...key, ...others]
  const stored = (column: TableColumn) => `t.${quoteName(column.name)}`
  const sameKey = key.map((column, index) => `${stored(column)} = v.c${index}`).join(" AND ")
  const selected = columns.map((column) => dialect.select(column, stored(column))).join(", ")
  const jsonOfRow = (cells: Row) =>
    writeRow(
      columns.map((column, index) => cells[index] === null ? undefined : dialect.jsonOf(column, String(cells[index])))
    )
  const refuse = (cause: unknown) =>
    new InvalidInput({ detail: `a record does not fit ${quoted(name)}: ${describe(cause)}` })

  /** Runs statements that start from `v`, a few rows at a time. */
  const over = <A>(
    given: ReadonlyArray<TableColumn>,
    items: ReadonlyArray<A>,
    valuesOf: (item: A) => ReadonlyArray<string | undefined>,
    ...statements: ReadonlyArray<string>
  ): Effect.Effect<ReadonlyArray<Row>, Failure> =>
    Effect.map(
      Effect.forEach(
        Arr.chunksOf(items, Math.min(MOST_ROWS, Math.floor(MOST_PARAMETERS / given.length))),
        (chunk) =>
          Effect.flatMap(
            Effect.try({ try: () => dialect.withRows(given, chunk.map(valuesOf)), catch: refuse }),
            ([clause, parameters]) =>
              Effect.forEach(statements, (statement) => query(`${clause} ${statement}`, parameters))
          )
      ),
      (results) => results.flat(2)
    )

  /** The values that a key may stand for. One of a single value does not say whether that is text, nor does every column. */
  const spellingsOf = (text: string): ReadonlyArray<ReadonlyArray<string> | undefined> => {
    const kind = key.length === 1 ? key[0]!.kind : undefined
    if ((kind === "boolean" && /^(true|false)$/.test(text)) || kind === "json" || (kind && key[0]!.isArray)) {
      return [[text]]
    }
    const mayBeBare = (kind === "any" && /^-?\d+(\.\d+)?(e[+-]\d+)?$/.test(text)) || (kind && unescapedValue(text))
    if (!mayBeBare) return [valuesOfKey(text, key.length)]
    return kind === "any" ? [[text], valuesOfKey(text, 1)] : [[text]]
  }
  const overKeys = (keys: ReadonlyArray<string>, statement: string, { isLabelled = false } = {}) =>
    over(
      isLabelled ? [...key, LABEL] : key,
      keys.flatMap((text) => spellingsOf(text).map((values) => ({ text, values }))),
      ({ text, values }) => {
        if (!values) throw new Error(`the key ${quoted(text)} is not an array of ${key.length} values`)
        return isLabelled ? [...values, JSON.stringify(text)] : values
      },
      statement
    )

  const given = (column: TableColumn) => `v.c${keyFirst.indexOf(column)}`
  const keyNames = key.map((column) => quoteName(column.name)).join(", ")
  // Not an upsert, which would fire the user's insert triggers for rows that are there already.
  const update = `UPDATE ${table} AS t SET ${
    others.map((column) => `${quoteName(column.name)} = ${given(column)}`).join(", ")
  }
    FROM v WHERE ${sameKey} AND (${
      others.map((column) => dialect.differs(stored(column), given(column))).join(" OR ")
    })`
  const insert = `INSERT INTO ${table} (${
    keyFirst.map((column) => quoteName(column.name)).join(", ")
  }) ${dialect.overriding}
    SELECT * FROM v WHERE NOT EXISTS (SELECT 1 FROM ${table} AS t WHERE ${sameKey})`

  return {
    columns,
    key,
    /** Every row, as JSON. */
    all: Effect.map(query(`SELECT ${selected} FROM ${table} AS t`), (rows) => rows.map(jsonOfRow)),
    isEmpty: Effect.map(query(`SELECT 1 FROM ${table} LIMIT 1`), (rows) => rows.length === 0),

    /** The rows with these keys, as JSON. */
    read: (keys: ReadonlyArray<string>): Effect.Effect<ReadonlyMap<string, string>, Failure> =>
      overKeys(keys, `SELECT ${selected}, v.c${key.length} FROM v JOIN ${table} AS t ON ${sameKey}`, {
        isLabelled: true
      }).pipe(Effect.map((rows) => new Map(rows.map((cells) => [String(cells.at(-1)), jsonOfRow(cells)])))),

    /** Adds the rows that are missing, and updates those that differ. `areNew` spares looking for the second kind. */
    write: (rows: ReadonlyArray<RowValues>, areNew = false) =>
      over(
        keyFirst,
        rows,
        (row) => keyFirst.map((column) => row.get(column.name)),
        ...areNew || others.length === 0 ? [] : [update],
        insert
      ),

    remove: (keys: ReadonlyArray<string>) =>
      overKeys(keys, `DELETE FROM ${table} WHERE (${keyNames}) IN (SELECT * FROM v)`),

    /** Makes a temporary table of keys, to find the rows that have none of them. Use it within one transaction. */
    keySet: Effect.gen(function*() {
      const set = `datareplication_${randomToken()}`
      const names = key.map((_, index) => `c${index}`).join(", ")
      const aliased = key.map((column, index) => `${stored(column)} AS c${index}`).join(", ")
      yield* query(`CREATE TEMPORARY TABLE ${set} AS SELECT ${aliased} FROM ${table} AS t WHERE false`)
      const outside = `FROM ${table} AS t WHERE NOT EXISTS (SELECT 1 FROM ${set} AS v WHERE ${sameKey})`
      return {
        add: (keys: ReadonlyArray<string>) => overKeys(keys, `INSERT INTO ${set} SELECT * FROM v`),
        seal: query(`CREATE INDEX ${set}_key ON ${set} (${names})`),
        rowsOutside: Effect.map(query(`SELECT ${selected} ${outside}`), (rows) => rows.map(jsonOfRow)),
        removeOutside: query(`DELETE ${outside}`),
        drop: query(`DROP TABLE ${set}`)
      }
    })
  }
}

/** The statements on a user's table. */
export type ColumnTable = ReturnType<typeof makeColumnTable>
