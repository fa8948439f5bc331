// What a copy has stored is what it was given, or it says so.
import { expect } from "@effect/vitest"
import { Compaction, Metrics } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import { capture, KINDS, scratchPlace, settled, testOn } from "../../capture/captured.js"
import { patch, put, remove } from "../../support/data.js"
import { copyIn, item, messageOf, newCopy, publish } from "./copies.js"

const test = testOn("SQLite")

const COLLISIONS = [
  ["SQLite", "id TEXT COLLATE NOCASE PRIMARY KEY", "a", "A"],
  ["SQLite", "id TEXT COLLATE RTRIM", "a", "a "],
  ["SQLite", "id INTEGER PRIMARY KEY", "7", "07"],
  ["PostgreSQL", "id INTEGER PRIMARY KEY", "07", "7"],
  ["PostgreSQL", "id NUMERIC(4, 1) PRIMARY KEY", "1.01", "1.02"],
  ["PostgreSQL", "id UUID PRIMARY KEY", "A".repeat(32), "a".repeat(32)]
] as const

for (const [kind, column, first, second] of COLLISIONS) {
  test(`two keys that are one in ${kind}'s ${column} are named, however they arrive`, () =>
    Effect.gen(function*() {
      const key = { key: ["id"] }
      const table = `CREATE TABLE item (${column}, n INTEGER)`
      const namesBoth = (message: string) => [first, second].every((each) => message.includes(`"${each}"`)) || message
      const copy = yield* newCopy(kind, table)
      yield* Effect.zipRight(publish(item({ id: first, n: 1 })), copy.catchUp(key))
      // The other key's deletion is not this row's, and a patch keeps the key as the record spells it.
      yield* Effect.zipRight(publish(remove(second), patch(first, `{"n":2}`)), copy.catchUp(key))
      expect(yield* copy.rows("SELECT n FROM item")).toBe("2")
      yield* publish(item({ id: second, n: 3 }))
      expect(namesBoth(yield* messageOf(copy.catchUp(key)))).toBe(true)
      yield* copy.run("DELETE FROM item")
      expect(namesBoth(yield* messageOf(copy.catchUp(key)))).toBe(true)
      yield* Effect.zipRight(Compaction.run("a/b"), copy.run("DELETE FROM item"))
      expect(namesBoth(yield* messageOf(copy.catchUp(key)))).toBe(true)
      yield* Effect.zipRight(publish(remove(first)), copy.catchUp(key))
      yield* Effect.zipRight(publish(item({ id: first, n: 4 }), remove(second)), copy.catchUp(key))
      expect(yield* copy.rows("SELECT n FROM item")).toBe("4")
    }))
}

for (const kind of KINDS) {
  test(`a key of text that looks like an escaped value is deleted in ${kind}, and no other with it`, () =>
    Effect.gen(function*() {
      const keys = ['{"$text":"x"}', '{"$blob":"eA=="}', '{"$blob":"!"}']
      const copy = yield* newCopy(kind, "CREATE TABLE item (id TEXT PRIMARY KEY)")
      yield* Effect.zipRight(publish(...["x", ...keys].map((id) => item({ id }))), copy.catchUp())
      yield* publish(...keys.map((key) => remove(key)))
      expect(yield* copy.catchUp()).toBe(0)
      expect(yield* copy.rows()).toBe("x")
    }))
}

const CHANGED = [
  ["PostgreSQL", "NUMERIC(6, 2)", 4.5, 4.995],
  ["PostgreSQL", "DATE", "2025-03-01", "2025-03-02T17:45:00"],
  ["PostgreSQL", "TIMESTAMPTZ(0)", "2025-03-01T10:00:00+02:00", "2025-03-01T10:00:00.25Z"],
  ["PostgreSQL", "REAL", 0.5, 16777217],
  ["PostgreSQL", "VARCHAR(2)", "ab", "ab "],
  ["SQLite", "NUMERIC", "12.5", "0.12345678901234567891"],
  ["SQLite", "INTEGER", "42", "0042"],
  ["SQLite", "REAL", 0.1, "9007199254740993"]
] as const

for (const [kind, type, kept, changed] of CHANGED) {
  test(`${kind}'s ${type} gets one warning for ${changed}, and is an error if strict`, () =>
    Effect.gen(function*() {
      const counted = Effect.map(
        Metric.value(Metric.tagged(Metric.tagged(Metrics.valuesChanged, "table", "item"), "column", "v")),
        ({ count }) => count
      )
      const copy = yield* newCopy(kind, `CREATE TABLE item (id INTEGER PRIMARY KEY, v ${type})`)
      yield* Effect.zipRight(publish(item({ id: 1, v: kept })), copy.catchUp({ strict: true }))
      yield* publish(item({ id: 2, v: changed }), item({ id: 3, v: changed }))
      expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/column "v": the row "2" was given/)
      expect(yield* copy.rows("SELECT id FROM item")).toBe("1")
      const before = yield* counted
      yield* copy.catchUp()
      expect([copy.warnings.length, (yield* counted) - before]).toEqual([1, 2])
      // A load into an empty table takes another way.
      yield* Effect.all([Compaction.run("a/b"), copy.run("DELETE FROM item"), copy.catchUp()])
      expect(copy.warnings).toEqual(
        Array(2).fill(expect.stringMatching(/changes values in its column "v": the row "[23]"/))
      )
    }))
}

for (const kind of KINDS) {
  test(`a merge patch works on JSON in a text column of ${kind}, and leaves a string that looks like it alone`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(kind, "CREATE TABLE item (id INTEGER PRIMARY KEY, meta TEXT)")
      yield* Effect.zipRight(publish(item({ id: 1, meta: { a: 1 } }), item({ id: 2, meta: `{"a":1}` })), copy.catchUp())
      yield* Effect.zipRight(publish(patch("1", `{"meta":{"b":2}}`), patch("2", `{"meta":{"b":2}}`)), copy.catchUp())
      expect(yield* copy.rows()).toBe(`1:{"a":1,"b":2} 2:{"b":2}`)
    }))

  test(`a key of several fields in ${kind} tells 5 from "5", and needs no note for each row`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(kind, "CREATE TABLE item (tenant TEXT, id BIGINT, PRIMARY KEY (tenant, id))")
      yield* Effect.zipRight(publish(put(`["a",5]`, `{"tenant":"a","id":5}`)), copy.catchUp())
      expect(yield* copy.rows("SELECT key FROM datareplication_kept_item")).toBe("")
      yield* publish(put(`["a","5"]`, `{"tenant":"a","id":"5"}`))
      expect(yield* messageOf(copy.catchUp())).toMatch(/takes the keys/)
    }))
}

testOn("PostgreSQL")("the copy's session settings change no value", (run) =>
  Effect.gen(function*() {
    yield* run(
      `CREATE TABLE item (id int PRIMARY KEY, at timestamptz, day date, span interval, price money, ratio float8, tags text[], raw bytea);
      INSERT INTO item VALUES (1, '2025-03-01 10:00Z', '2025-03-01', '-1 day +2 hours', 1234.56, 0.1::float8 + 0.2, '{NULL,"NULL"}', '\\x00ff')`
    )
    yield* capture("item")
    const place = yield* Effect.promise(() => scratchPlace("PostgreSQL"))
    const settings = [
      "TimeZone=Asia/Tokyo",
      "DateStyle=SQL,DMY",
      "IntervalStyle=sql_standard",
      "extra_float_digits=-3",
      "array_nulls=off",
      "bytea_output=escape"
    ]
    const copy = yield* copyIn(
      place,
      `${place}?options=${encodeURIComponent(settings.map((each) => `-c ${each}`).join(" "))}`
    )
    const query = "SELECT item::text FROM item ORDER BY id"
    for (const change of [
      "SELECT 1",
      "INSERT INTO item SELECT 2, at, day, span, price, ratio, tags, raw FROM item",
      "UPDATE item SET ratio = 0.3"
    ]) {
      yield* Effect.all([run(change), settled(), copy.catchUp({ strict: true })])
      expect(yield* copy.run(query)).toEqual(yield* run(query))
    }
  }))
