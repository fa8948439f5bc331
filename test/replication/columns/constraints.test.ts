// A copy leaves the user's things alone, and gets past the user's constraints.
import { expect } from "@effect/vitest"
import { Compaction } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { KINDS, testOn } from "../../capture/captured.js"
import { patch, remove } from "../../support/data.js"
import { item, messageOf, newCopy, publish } from "./copies.js"

const test = testOn("SQLite")
const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1)

for (const kind of KINDS) {
  test(`in ${kind}, a cascade takes no row that has moved away, and one that takes a kept row is reported`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        kind,
        `CREATE TABLE item (id INTEGER PRIMARY KEY, parent INTEGER REFERENCES item ON DELETE CASCADE, name TEXT NOT NULL UNIQUE, mine TEXT)`
      )
      yield* publish(
        item({ id: 4, parent: 3, name: "d" }),
        item({ id: 3, parent: 1, name: "c" }),
        item({ id: 1, name: "a" })
      )
      yield* Effect.zipRight(copy.catchUp(), copy.run("UPDATE item SET mine = 'kept'"))
      // The new parent takes the old one's name, so neither a write nor the deletion can come first.
      yield* Effect.zipRight(
        publish(remove("1"), patch("3", `{"parent":2}`), item({ id: 2, name: "a" })),
        copy.catchUp({ strict: true })
      )
      expect(yield* copy.rows()).toBe("2::a: 3:2:c:kept 4:3:d:kept")
      yield* publish(remove("3"))
      expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/deletes or changes the row "4"/)
    }))

  for (
    const column of [
      "INTEGER UNIQUE",
      "INTEGER NOT NULL UNIQUE",
      "SMALLINT NOT NULL UNIQUE CHECK (place BETWEEN 1 AND 3)",
      "VARCHAR(2) NOT NULL UNIQUE",
      ...kind === "SQLite" ? ["INTEGER NOT NULL UNIQUE ON CONFLICT REPLACE"] : []
    ]
  ) {
    test(`in ${kind}, rows swap the values of a column ${column}`, () =>
      Effect.gen(function*() {
        const copy = yield* newCopy(kind, `CREATE TABLE item (id INTEGER PRIMARY KEY, place ${column}, mine TEXT)`)
        yield* Effect.zipRight(publish(...upTo(3).map((id) => item({ id, place: id }))), copy.catchUp())
        yield* copy.run("UPDATE item SET mine = 'm' || id")
        yield* Effect.zipRight(publish(...upTo(3).map((id) => item({ id, place: id % 3 + 1 }))), copy.catchUp())
        expect(yield* copy.rows()).toBe("1:2:m1 2:3:m2 3:1:m3")
        yield* publish(item({ id: 1, place: 1 }))
        expect(yield* messageOf(copy.catchUp())).toMatch(/unique/i)
        expect(yield* copy.rows()).toBe("1:2:m1 2:3:m2 3:1:m3")
      }))
  }

  test(`in ${kind}, a transaction of several batches reverses a unique column`, () =>
    Effect.gen(function*() {
      // Large records make a few rows into several batches.
      const count = 120
      const rowsWith = (place: (id: number) => number) =>
        upTo(count).map((id) => item({ id, place: place(id), pad: "x".repeat(100_000) }))
      const copy = yield* newCopy(kind, "CREATE TABLE item (id INTEGER PRIMARY KEY, place INTEGER NOT NULL UNIQUE)")
      yield* Effect.zipRight(publish(...upTo(count).map((id) => item({ id, place: id }))), copy.catchUp())
      yield* Effect.zipRight(
        publish(...rowsWith((id) => count + 1 - id), patch("1", `{"place":0}`), remove("2")),
        copy.catchUp()
      )
      expect(yield* copy.rows(`SELECT id, place FROM item WHERE id + place <> ${count + 1} OR id < 4 ORDER BY id`))
        .toBe(`1:0 3:${count - 2}`)
    }))

  test(`in ${kind}, a reload from an older snapshot writes only what differs from the present`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        kind,
        `CREATE TABLE item (id INTEGER PRIMARY KEY, n INTEGER, mine TEXT); CREATE TABLE note (item INTEGER REFERENCES item ON DELETE CASCADE)`
      )
      yield* Effect.zipRight(publish(item({ id: 1, n: 1 }), item({ id: 9 })), Compaction.run("a/b"))
      yield* Effect.zipRight(
        publish(item({ id: 2, n: 2 }), item({ id: 3 }), patch("1", `{"n":5}`), remove("9")),
        copy.catchUp()
      )
      yield* copy.run("UPDATE item SET mine = 'kept'; INSERT INTO note VALUES (2); DELETE FROM item WHERE id = 3")
      expect([yield* copy.catchUp(), yield* copy.rows(), yield* copy.rows("SELECT * FROM note")]).toEqual([
        1,
        "1:5:kept 2:2:kept 3::",
        "2"
      ])
    }))
}
