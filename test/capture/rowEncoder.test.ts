import { expect, it } from "@effect/vitest"
import * as fc from "effect/FastCheck"
import { RowEncoder } from "../../src/database/postgres/postgresRowEncoder.js"
import { fieldsOfRow, jsonOfPostgres } from "../../src/database/postgres/postgresValues.js"
import { rowWriter } from "../../src/database/rowJson.js"
import { decodeRange } from "../../src/internal/bytes.js"
import type { ColumnDescription, ColumnKind } from "../../src/model/TableDescription.js"

const text = fc.array(fc.constantFrom(...'aaab1 ,()"\\\n\t\u0001\u007fü€😀', "+00"), { maxLength: 40 })
  .map((characters) => characters.join(""))
const time = fc.constantFrom(
  "2025-03-01 09:00:00+00",
  "2025-03-01 09:00:00.123456+00",
  "2025-03-01 09:00:00+05:30",
  "2025-03-01 09:00:00",
  "0001-03-01 09:00:00+00 BC",
  "12025-03-01 09:00:00+00",
  "-infinity"
)
const TEXTS: Record<ColumnKind, fc.Arbitrary<string>> = {
  text,
  any: text,
  integer: fc.integer().map(String),
  bigint: fc.bigInt().map(String),
  numeric: fc.constantFrom("1.50", "NaN"),
  float: fc.constantFrom("1e-07", "-0", "Infinity"),
  boolean: fc.constantFrom("t", "f"),
  bytes: fc.constantFrom("\\x", "\\x00ff5c"),
  json: fc.oneof(fc.json({ maxDepth: 1 }), fc.constantFrom(" 1", '{"$text":"a"}')),
  timestamp: time,
  timestamptz: time
}
const column = (name: string, kind: ColumnKind, isArray = false): ColumnDescription => (
  { name, type: kind, kind, isArray }
)
const KINDS = Object.keys(TEXTS) as Array<ColumnKind>

/** As PostgreSQL's `record_out` writes a field. */
const fieldText = (value: string | undefined) =>
  value !== undefined && /^$|["\\(),\s]/.test(value) ? `"${value.replace(/["\\]/g, "$&$&")}"` : value ?? ""

const tables = fc.array(fc.tuple(fc.constantFrom(...KINDS), fc.nat(5)), { minLength: 1, maxLength: 6 }).chain(
  (kinds) => {
    const columns = kinds.map(([kind, roll], place) => column(`ü"${place}`, kind, kind === "text" && roll === 0))
    const cells = columns.map(({ isArray, kind }) =>
      fc.option(isArray ? fc.constantFrom("{}", '{a,NULL,"b \\" c"}') : TEXTS[kind], { nil: undefined })
    )
    return fc.record({
      columns: fc.constant(columns),
      key: fc.shuffledSubarray(columns, { maxLength: Math.min(columns.length, 2) }),
      rows: fc.array(fc.tuple(...cells), { maxLength: 30, size: "max" })
    })
  }
)

it("encodes a row to the bytes that its fields give one by one, and leaves earlier rows as they are", () => {
  let encoded = 0
  let left = 0
  fc.assert(
    fc.property(tables, ({ columns, key, rows }) => {
      const encoder = new RowEncoder(columns, key.map(({ name }) => name))
      const written = rows.flatMap((cells) => {
        const image = `(${cells.map(fieldText).join(",")})`
        const values = fieldsOfRow(image).map((field, place) =>
          field === undefined ? undefined : jsonOfPostgres(columns[place]!, field)
        )
        const keyValues = key.map((each) => values[columns.indexOf(each)])
        if (!encoder.encode(image)) {
          if (!keyValues.includes(undefined)) left++
          return []
        }
        encoded++
        expect(encoder.keyValues).toEqual(keyValues)
        expect(encoder.omitsMember).toBe(columns.some(({ kind }, at) => kind === "json" && values[at] === undefined))
        return [{ ...encoder, json: rowWriter(columns)(values) }]
      })
      for (const { block, end, json, start } of written) expect(decodeRange(block, start, end)).toBe(json)
    }),
    { seed: 1, numRuns: 300 }
  )
  expect(encoded).toBeGreaterThan(left * 20)
})

it("leaves a row that is long, or outgrows its memory, to the slower way", () => {
  const encoder = new RowEncoder([column("a", "text")], [])
  expect(encoder.encode(`(${"a".repeat(3000)})`)).toBe(false)
  expect(encoder.encode(`(${"\u0001".repeat(100)})`)).toBe(false)
  expect(encoder.encode("(a)")).toBe(true)
  expect(decodeRange(encoder.block, encoder.start, encoder.end)).toBe('{"a":"a"}')
})
