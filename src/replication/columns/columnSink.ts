import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { primaryKeyOf, type TableColumn } from "../../database/catalog.js"
import { sinkDatabase } from "../../database/Database.js"
import { keyOfRow, membersOf } from "../../database/rowJson.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { changingTables, createTables, recordTable } from "../sql/replicaTables.js"
import { makeSqlSink } from "../sql/sqlSinkSteps.js"
import { columnDialect } from "./columnDialect.js"
import { makeColumnTable, type RowValues } from "./columnTable.js"
import { fitToDescription } from "./describedTable.js"
import { reloadTable, splitRows } from "./reloadTable.js"

/**
 * A sink that writes each record's fields to the columns of the same names. It has no schema, so it remembers in
 * `{name}_columns` which columns the stream has filled. Those become NULL when a record lacks them; others are the user's.
 */
export const makeColumnSink = Effect.fnUntraced(function*(name: string, givenKey: ReadonlyArray<string> | undefined) {
  const database = sinkDatabase(yield* SqlClient)
  const { query, sql } = database
  const dialect = yield* columnDialect(database)
  const staging = recordTable(database, `${name}_staging`)
  const ledger = sql(`${name}_columns`)
  yield* createTables(database, [`${name}_staging`], `${name}_state`)
  yield* changingTables(
    database,
    query(sql`CREATE TABLE IF NOT EXISTS ${ledger} (name TEXT PRIMARY KEY, key_place INTEGER NOT NULL)`)
  )
  const refuse = (detail: string) => new InvalidInput({ detail: `the table ${quoted(name)} ${detail}` })
  const ignored = new Set<string>()
  let described: TableDescription | undefined
  let all: ReadonlyArray<TableColumn> = []
  let key: ReadonlyArray<TableColumn> = []
  let filled = new Set<string>()

  const begin = Effect.gen(function*() {
    const known = yield* query<readonly [name: string, keyPlace: number]>(
      sql`SELECT name, key_place FROM ${ledger} ORDER BY key_place`
    )
    all = yield* dialect.columnsOf(name)
    filled = new Set(known.map(([column]) => column))
    const knownKey = known.filter(([, keyPlace]) => keyPlace > 0).map(([column]) => column)
    const keyNames = givenKey ?? (knownKey.length > 0 ? knownKey : primaryKeyOf(all).map((column) => column.name))
    key = keyNames.flatMap((each) => all.filter((column) => column.name === each))
    return key.length > 0 && key.length === keyNames.length
  })
  const requireTable = Effect.filterOrFail(begin, (isUsable) => isUsable, () =>
    refuse(
      all.length === 0
        ? "does not exist, and the stream does not say what its columns are; create it first"
        : "needs a primary key, or the names of its key columns (--key)"
    ))
  const tableNow = () =>
    makeColumnTable(
      dialect,
      name,
      all.filter((column) => key.includes(column) || (filled.has(column.name) && !column.isGenerated)),
      key
    )

  const noteField = Effect.fnUntraced(function*(field: string) {
    if (all.some((column) => column.name === field)) {
      filled.add(field)
      return yield* Effect.asVoid(query(sql`INSERT INTO ${ledger} VALUES (${field}, 0)`))
    }
    ignored.add(field)
    yield* Effect.logWarning(`The table ${quoted(name)} has no column ${quoted(field)}, so that field is left out`)
  })

  const rowsOf = Effect.fnUntraced(function*(records: Iterable<readonly [string, MemoryBody | undefined]>) {
    const rows = new Map<string, RowValues | undefined>()
    for (const [text, body] of records) {
      const row = body && membersOf(body.bytes())
      if (body && !row) return yield* refuse(`cannot take the record ${quoted(text)}, which is not a JSON object`)
      // A later deletion has only the key to go by.
      if (row && keyOfRow(row, key) !== text) {
        return yield* refuse(
          `has the key (${key.map((column) => column.name).join(", ")}), which does not give the record's, ${
            quoted(text)
          }; name the key's columns in order (--key)`
        )
      }
      for (const field of row?.keys() ?? []) if (!filled.has(field) && !ignored.has(field)) yield* noteField(field)
      rows.set(text, row)
    }
    return rows
  })

  const adopt = Effect.fnUntraced(function*(table: TableDescription) {
    yield* fitToDescription(dialect, name, table)
    const ownKey = primaryKeyOf(yield* dialect.columnsOf(name)).map((column) => column.name)
    if (ownKey.length > 0 && ownKey.toSorted().join() !== table.key.toSorted().join()) {
      return yield* refuse(`has the key (${ownKey.join(", ")}), and its source has (${table.key.join(", ")})`)
    }
    for (const column of table.columns) {
      yield* query(sql`INSERT INTO ${ledger} VALUES (${column.name}, ${table.key.indexOf(column.name) + 1})
        ON CONFLICT (name) DO UPDATE SET key_place = excluded.key_place`)
    }
  })

  return makeSqlSink<InvalidInput, never>(
    database,
    name,
    {
      begin,
      describe: (table) => {
        described = table
        return table ? Effect.void : Effect.asVoid(requireTable)
      },
      load: (keys) =>
        Effect.zipRight(key.length > 0 ? Effect.void : requireTable, Effect.suspend(() => tableNow().read(keys))).pipe(
          Effect.map((rows) => new Map(Array.from(rows, ([text, json]) => [text, new TextBody(json, JSON_TYPE)])))
        ),
      write: Effect.fnUntraced(function*(records) {
        const { removed, rows } = splitRows(yield* rowsOf(records))
        const table = tableNow()
        yield* Effect.zipRight(table.remove(removed), table.write(rows.map(([, row]) => row)))
      }),
      replace: Effect.gen(function*() {
        yield* Effect.zipRight(described ? adopt(described) : Effect.void, requireTable)
        // Every row has to be written with the same columns, so those are learnt first.
        if (!described) yield* Stream.runForEach(staging.pages, rowsOf)
        yield* reloadTable(dialect, tableNow(), {
          staged: staging.pages,
          rowOf: rowsOf,
          watching: (_, write) => write,
          onRemoving: () => Effect.void
        })
      }),
      afterChanges: () => Effect.void
    },
    {}
  )
})
