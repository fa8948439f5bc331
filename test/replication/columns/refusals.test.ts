// What a copy does where the user's table refuses, hides or would lose something.
import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { randomToken } from "../../../src/internal/bytes.js"
import { capture, KINDS, scratchPlace, settled, testOn } from "../../capture/captured.js"
import { put, remove } from "../../support/data.js"
import { copyIn, item, messageOf, newCopy, publish } from "./copies.js"

const test = testOn("SQLite")

for (const kind of KINDS) {
  test(`in ${kind}, a refusal names its row, and passes once the source has corrected it`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(kind, "CREATE TABLE item (id INTEGER PRIMARY KEY, n INTEGER CHECK (n > 0), pad TEXT)")
      yield* publish(item({ id: 1, n: 1 }), item({ id: 77, n: -1 }), item({ id: 3, n: 1 }))
      expect(yield* messageOf(copy.catchUp())).toMatch(/the table "item" refuses the row "77": .*check/i)
      // The correction comes in a later batch.
      for (let index = 0; index < 40; index++) yield* publish(item({ id: 3, n: 1, pad: "x".repeat(300_000) }))
      yield* Effect.zipRight(publish(item({ id: 77, n: 2 })), copy.catchUp())
      expect(yield* copy.rows("SELECT id, n FROM item ORDER BY id")).toBe("1:1 3:1 77:2")
    }))

  test(`in ${kind}, a generated column and half of a surrogate pair are warned of`, () =>
    Effect.gen(function*() {
      const copy = yield* newCopy(
        kind,
        "CREATE TABLE item (id INTEGER PRIMARY KEY, s TEXT, twice INTEGER GENERATED ALWAYS AS (id * 2) STORED)"
      )
      yield* Effect.zipRight(publish(put("1", String.raw`{"id":1,"s":"a\ud800b","twice":99}`)), copy.catchUp())
      expect(copy.warnings.join()).toMatch(/no column "twice" that can be written.*changes values in its column "s"/)
    }))

  test(`in ${kind}, a column that the source gains does not overwrite one of the user's`, (run) =>
    Effect.gen(function*() {
      const copy = yield* newCopy(kind)
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY); INSERT INTO t VALUES (1)")
      yield* Effect.zipRight(capture("t"), copy.catchUp())
      yield* copy.run(
        "ALTER TABLE item ADD note TEXT; ALTER TABLE item ADD n INTEGER DEFAULT 1; UPDATE item SET note = 'm'"
      )
      yield* run("ALTER TABLE t ADD note TEXT; ALTER TABLE t ADD n INTEGER DEFAULT 2")
      yield* settled()
      expect(yield* messageOf(copy.catchUp())).toMatch(/values of yours in the column "note"/)
      yield* Effect.zipRight(copy.run("ALTER TABLE item RENAME note TO mine"), copy.catchUp())
      expect(yield* copy.rows("SELECT mine, n, note FROM item")).toBe("m:2:")
    }))
}

test("in PostgreSQL, rows swap values that a foreign key points at, and an heir keeps its rows", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy(
      "PostgreSQL",
      `CREATE TABLE item (id int PRIMARY KEY, code text UNIQUE); CREATE TABLE child (code text REFERENCES item (code));
       CREATE TABLE archive () INHERITS (item); INSERT INTO archive VALUES (1, 'mine'), (100, 'mine too')`
    )
    yield* Effect.zipRight(publish(item({ id: 1, code: "a" }), item({ id: 2, code: "b" })), copy.catchUp())
    yield* copy.run("INSERT INTO child VALUES ('a'), ('b')")
    yield* Effect.zipRight(publish(item({ id: 1, code: "b" }), item({ id: 2, code: "a" })), copy.catchUp())
    expect(yield* copy.rows("SELECT * FROM item ORDER BY id, code")).toBe("1:b 1:mine 2:a 100:mine too")
  }))

test("in PostgreSQL, a row that is about to move away is not lost to a cascade", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy(
      "PostgreSQL",
      `CREATE TABLE item (id int PRIMARY KEY, parent int REFERENCES item ON DELETE CASCADE,
         code text NOT NULL UNIQUE CHECK (code IN ('a', 'b')), mine text)`
    )
    yield* Effect.zipRight(publish(item({ id: 1, code: "a" }), item({ id: 2, parent: 1, code: "b" })), copy.catchUp())
    yield* copy.run("UPDATE item SET mine = 'm'")
    yield* publish(remove("1"), item({ id: 3, code: "a" }), item({ id: 2, parent: 3, code: "b" }))
    expect(yield* messageOf(copy.catchUp())).toMatch(/deletes or changes the row "2"/)
    expect(yield* copy.rows()).toBe("1::a:m 2:1:b:m")
  }))

test("in PostgreSQL, a table that was rewritten is loaded again", () =>
  Effect.gen(function*() {
    const copy = yield* newCopy("PostgreSQL", "CREATE TABLE item (id int PRIMARY KEY, v text)")
    yield* Effect.zipRight(publish(item({ id: 1, v: "a" })), copy.catchUp())
    for (const rewrite of [
      "ALTER TABLE item ALTER v TYPE text USING upper(v)",
      "TRUNCATE item; INSERT INTO item VALUES (1, 'old')"
    ]) {
      yield* Effect.zipRight(copy.run(rewrite), copy.catchUp())
      expect(yield* copy.rows()).toBe("1:a")
    }
  }))

test("in PostgreSQL, a policy that may hide rows is reported", () =>
  Effect.gen(function*() {
    const place = yield* Effect.promise(() => scratchPlace("PostgreSQL"))
    const role = `copier_${randomToken()}`
    const { run } = yield* copyIn(place)
    yield* run(`CREATE ROLE ${role} LOGIN; GRANT ALL ON SCHEMA public TO ${role};
      CREATE TABLE item (id int PRIMARY KEY, is_hidden bool); GRANT ALL ON item TO ${role};
      ALTER TABLE item ENABLE ROW LEVEL SECURITY; CREATE POLICY shown ON item USING (is_hidden IS NOT true)`)
    yield* Effect.addFinalizer(() => run(`DROP OWNED BY ${role}; DROP ROLE ${role}`))
    const copy = yield* copyIn(place, place.replace(/\/\/[^@]*@/, `//${role}@`))
    yield* publish(item({ id: 1 }))
    expect(yield* messageOf(copy.catchUp({ strict: true }))).toMatch(/row security that may hide rows/)
    yield* Effect.zipRight(run(`CREATE POLICY copier ON item TO ${role} USING (true)`), copy.catchUp({ strict: true }))
    expect(yield* copy.rows()).toBe("1:")
  }))
