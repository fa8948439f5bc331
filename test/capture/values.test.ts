import type { SqlClient } from "@effect/sql/SqlClient"
import { expect } from "@effect/vitest"
import { Compaction, Replicator } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import type * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { postgresClientLayer } from "../../src/database/postgres/postgresClient.js"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { onDatabase } from "../support/stores.js"
import { capture, KINDS, recordsOf, scratchPlace, settled, STREAM, testOn } from "./captured.js"

const BIG = "x".repeat(3_000_000)

/** A type, a value as SQL, and its JSON. */
const POSTGRES: ReadonlyArray<readonly [string, string, string]> = [
  ["bigint", "-9223372036854775808", `"-9223372036854775808"`],
  ["integer", "7", "7"],
  ["numeric", "1234567890123456789012.3400", `"1234567890123456789012.3400"`],
  ["float8", "0.1::float8 + 0.2", "0.30000000000000004"],
  ["float8", "'NaN'", `"NaN"`],
  ["float4", "'-Infinity'", `"-Infinity"`],
  ["boolean", "true", "true"],
  ["timestamptz", "'2025-03-01 10:00:00.123456+01'", `"2025-03-01T09:00:00.123456Z"`],
  ["timestamp", "'2025-03-01 10:00:00'", `"2025-03-01T10:00:00"`],
  ["timestamptz", "'infinity'", `"infinity"`],
  ["date", "'2025-03-01'", `"2025-03-01"`],
  ["interval", "'P-1DT2H'", `"P-1DT2H"`],
  ["bytea", "'\\x00ff5c'", `"AP9c"`],
  ["json", `'{"b": 1.50, "a": 12345678901234567890}'`, `{"b": 1.50, "a": 12345678901234567890}`],
  ["jsonb", "'null'", "null"],
  ["text[]", `ARRAY[['a,"b', NULL], ['NULL', '\\ ']]`, `[["a,\\"b",null],["NULL","\\\\ "]]`],
  ["bigint[]", "'[0:1]={1,2}'", `"[0:1]={1,2}"`],
  ["uuid", "'00000000-0000-0000-0000-00000000000a'", `"00000000-0000-0000-0000-00000000000a"`],
  ["mood", "'so, so'", `"so, so"`],
  ["text", "''", `""`],
  ["text", "NULL", "null"],
  ["text", `'ü "(x)",\\\n'`, `"ü \\"(x)\\",\\\\\\n"`],
  ["text", `repeat('x', ${BIG.length})`, `"${BIG}"`]
]
const SQLITE: typeof POSTGRES = [
  ["BIGINT", "5", `"5"`],
  ["INTEGER", "9223372036854775807", `"9223372036854775807"`],
  ["REAL", "0.1 + 0.2", "0.30000000000000004"],
  ["REAL", "-9e999", `"-Infinity"`],
  ["BOOLEAN", "1", "true"],
  ["BLOB", "x'00ff5c'", `"AP9c"`],
  ["JSON", `'{"a": 1.50}'`, `{"a": 1.50}`],
  ["JSON", "'null'", "null"],
  ["JSON", "'not json'", `{"$text":"not json"}`],
  ["TEXT", "x'01'", `{"$blob":"AQ=="}`],
  ["", "2.0", "2.0"],
  ["", "'2'", `"2"`],
  ["TEXT", "NULL", "null"],
  ["TEXT", `replace(hex(zeroblob(${BIG.length / 2})), '0', 'x')`, `"${BIG}"`]
]
const ODD_SETTINGS =
  `SET LOCAL TimeZone = 'Asia/Kathmandu'; SET LOCAL DateStyle = 'German'; SET LOCAL extra_float_digits = -5;
  SET LOCAL bytea_output = escape; SET LOCAL IntervalStyle = sql_standard; SET LOCAL search_path = pg_catalog;`

for (const kind of KINDS) {
  const values = kind === "SQLite" ? SQLITE : POSTGRES
  const TABLE = `"Odd ""t?$$"`
  const names = values.map((_, index) => `C ${index}?`)

  testOn(kind)(
    "values arrive exactly, from the seed and from a trigger, and in a copy on either database",
    Effect.fnUntraced(function*(run) {
      const insert = (id: number) =>
        `INSERT INTO ${kind === "SQLite" ? "" : "public."}${TABLE} VALUES ('k', ${id}, NULL, ${
          values.map(([, sql]) => sql).join(", ")
        })`
      yield* run(`${kind === "SQLite" ? "" : "CREATE TYPE mood AS ENUM ('so, so');"}
      CREATE TABLE ${TABLE} (a TEXT, b INTEGER, absent JSON, ${
        values.map(([type], index) => `"${names[index]}" ${type}`).join(", ")
      }, PRIMARY KEY (b, a)); ${insert(1)}`)
      yield* capture(`Odd "t?$$`)
      yield* run(`${kind === "SQLite" ? "" : ODD_SETTINGS} ${insert(2)}`)
      const row = (id: number) =>
        `{"a":"k","b":${id},${values.map(([, , json], index) => `"${names[index]}":${json}`).join(",")}}`
      const short = (records: Record<string, string>) => Object.values(records).map((text) => text.replace(BIG, "BIG"))
      const records = yield* recordsOf()
      expect([Object.keys(records), short(records)]).toEqual([[`[1,"k"]`, `[2,"k"]`], short({ 1: row(1), 2: row(2) })])

      for (const target of KINDS) {
        // PostgreSQL has no place in a json column for text that is not JSON.
        if (kind === "SQLite" && target !== kind) {
          yield* Effect.zipRight(run(`UPDATE ${TABLE} SET "C 8?" = NULL`), settled()).pipe(
            Effect.zipRight(Compaction.run("a/b"))
          )
        }
        const place = yield* Effect.promise(() => scratchPlace(target))
        const client: Layer.Layer<SqlClient, unknown> = target === "SQLite"
          ? sqliteClientLayer(place)
          : postgresClientLayer({ url: Redacted.make(place) })
        yield* Effect.provide(
          Effect.flatMap(SqlSink.columns({ table: "copy" }), (sink) => Replicator.run(STREAM, sink)),
          client
        )
        const asText = (of: string, name: string) =>
          of === "SQLite" ? `quote("${name}") AS "${name}"` : `"${name}"::text`
        const select = (of: string, table: string) =>
          `SELECT ${["absent", ...names].map((name) => asText(of, name)).join(", ")} FROM ${table} ORDER BY b`
        const copied = yield* Effect.promise(() => onDatabase(place, select(target, "copy")))
        if (target === kind) expect(copied).toEqual(yield* run(select(kind, TABLE)))
        else {
          expect(Object.values(copied[1]!).slice(0, 8)).toEqual(
            kind === "SQLite"
              ? [
                null,
                "5",
                "9223372036854775807",
                "0.30000000000000004",
                "-Infinity",
                "true",
                "\\x00ff5c",
                `{"a": 1.50}`
              ]
              : [
                "NULL",
                "-9223372036854775808",
                "7",
                "'1234567890123456789012.3400'",
                expect.stringMatching(/^(0\.30+4|3\.0+4\d*e-01)$/),
                "'NaN'",
                "-9.0e+999",
                "1"
              ]
          )
        }
      }
    })
  )
}
