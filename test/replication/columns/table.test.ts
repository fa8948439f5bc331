// A copy looks at its table before it writes.
import { expect } from "@effect/vitest"
import { Replicator } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { capture, KINDS, settled, STREAM, testOn } from "../../capture/captured.js"
import { eventually } from "../../support/data.js"
import { copyIn, item, messageOf, newCopy, publish } from "./copies.js"

const fromSqlite = testOn("SQLite")
const fromPostgres = testOn("PostgreSQL")

for (const kind of KINDS) {
  fromPostgres(
    `a column that we made in ${kind} follows its source's type, and the user's things stay`,
    (run) =>
      Effect.gen(function*() {
        yield* run(
          "CREATE TABLE item (id int PRIMARY KEY, due date, code int); INSERT INTO item VALUES (1, '2025-03-01', 7)"
        )
        yield* capture("item")
        const copy = yield* newCopy(kind)
        yield* copy.catchUp()
        yield* copy.run(
          `ALTER TABLE item ADD mine TEXT; UPDATE item SET mine = 'kept'; CREATE INDEX by_code ON item (code);
        CREATE TABLE note (item INT REFERENCES item ON DELETE CASCADE); INSERT INTO note VALUES (1)`
        )
        yield* run(
          "ALTER TABLE item ALTER due TYPE timestamp, ALTER code TYPE text; INSERT INTO item VALUES (2, '2025-03-02 17:45', '007')"
        )
        yield* Effect.zipRight(settled(), copy.catchUp())
        expect(yield* copy.rows("SELECT id, replace(CAST(due AS TEXT), 'T', ' '), code, mine FROM item ORDER BY id"))
          .toBe("1:2025-03-01 00:00:00:7:kept 2:2025-03-02 17:45:00:007:")
        expect([yield* copy.rows("SELECT * FROM note"), copy.warnings]).toEqual(["1", []])
        yield* copy.run("DROP INDEX by_code")
      })
  )

  fromSqlite(
    `a table in ${kind} that is dropped, made again, emptied or robbed of a column is loaded again`,
    (run) =>
      Effect.gen(function*() {
        yield* run("CREATE TABLE item (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO item VALUES (1, 10), (2, 20)")
        yield* capture("item")
        const copy = yield* newCopy(kind)
        yield* copy.catchUp()
        for (
          const damage of [
            "DROP TABLE item",
            "DROP TABLE item; CREATE TABLE item (id INTEGER PRIMARY KEY, n BIGINT); INSERT INTO item VALUES (1, 0), (3, 0)",
            "DELETE FROM item",
            "DELETE FROM item WHERE id = 1",
            "ALTER TABLE item DROP COLUMN n",
            `ALTER TABLE item DROP COLUMN n; ALTER TABLE item ADD COLUMN n ${kind === "SQLite" ? "INTEGER" : "BIGINT"}`
          ]
        ) {
          yield* copy.run(damage)
          expect([damage, yield* copy.catchUp(), yield* copy.rows()]).toEqual([damage, 1, "1:10 2:20"])
        }
        yield* copy.run("ALTER TABLE item ADD mine TEXT; CREATE INDEX by_n ON item (n)")
        expect(yield* copy.catchUp()).toBe(0)
      })
  )

  fromSqlite(
    `a follower into ${kind} fills a column that its table gains, and an emptied table`,
    () =>
      Effect.gen(function*() {
        yield* publish(item({ id: 1, name: "tea", size: 4 }))
        const copy = yield* newCopy(kind, "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT)")
        const holds = (rows: string) => eventually(Effect.map(copy.rows(), (found) => found === rows))
        yield* Effect.forkScoped(Replicator.run(STREAM, yield* copy.open(), { follow: true }))
        yield* holds("1:tea")
        yield* Effect.zipRight(copy.run("ALTER TABLE item ADD size INTEGER"), publish(item({ id: 2 })))
        yield* holds("1:tea:4 2::")
        yield* Effect.zipRight(copy.run("DELETE FROM item"), publish(item({ id: 3 })))
        yield* holds("1:tea:4 2:: 3::")
      })
  )

  testOn(kind)(
    "the captured table itself, and a key that is not the source's, are refused",
    (run, place) =>
      Effect.gen(function*() {
        yield* run(`CREATE TABLE item (tenant INT, id INT, PRIMARY KEY (tenant, id)); INSERT INTO item VALUES (1, 2);
        CREATE TABLE other (tenant INT, id INT PRIMARY KEY)`)
        yield* capture("item")
        const copy = yield* copyIn(place)
        expect(yield* messageOf(copy.catchUp())).toMatch(/is the one that this stream is captured from/)
        expect(yield* messageOf(copy.catchUp({ table: "other" }))).toMatch(
          /has the key \(id\), and its source has \(tenant, id\)/
        )
        expect(yield* messageOf(copy.catchUp({ table: "beside", key: ["id", "tenant"] }))).toMatch(
          /was given the key \(id, tenant\)/
        )
        yield* copy.catchUp({ table: "beside" })
        expect(yield* copy.rows("SELECT * FROM beside")).toBe("1:2")
      })
  )

  fromSqlite(`a table of 1,100 columns in ${kind} can be updated`, () =>
    Effect.gen(function*() {
      const names = Array.from({ length: 1100 }, (_, index) => `c${index}`)
      const copy = yield* newCopy(
        kind,
        `CREATE TABLE item (id INTEGER PRIMARY KEY, ${names.map((name) => `${name} SMALLINT`)})`
      )
      for (const value of [1, 2.0, "03"]) {
        yield* publish(
          item({ id: 1, ...Object.fromEntries(names.map((name) => [name, name === "c1099" ? value : 1])) })
        )
        yield* copy.catchUp()
        expect(yield* copy.rows("SELECT c1099 FROM item")).toBe(String(Number(value)))
      }
    }))
}

fromSqlite("names that PostgreSQL cuts are mapped, unless two would be one", (run) =>
  Effect.gen(function*() {
    const long = "é".repeat(40)
    yield* run(`CREATE TABLE item (id INTEGER PRIMARY KEY, ${long}_a TEXT); INSERT INTO item VALUES (1, 'x')`)
    yield* capture("item")
    const copy = yield* newCopy("PostgreSQL")
    yield* copy.catchUp()
    yield* Effect.all([run(`UPDATE item SET ${long}_a = 'y'`), settled(), copy.catchUp()])
    expect(yield* copy.rows()).toBe("1:y")
    yield* Effect.all([run(`ALTER TABLE item ADD ${long}_b TEXT`), capture("item"), settled()])
    expect(yield* messageOf(copy.catchUp())).toMatch(/_a" and ".*_b", since its database takes those names for one/)
  }))

fromPostgres("names that SQLite takes for one are refused", (run) =>
  Effect.gen(function*() {
    yield* Effect.zipRight(run(`CREATE TABLE item (id int PRIMARY KEY, "N" int, n int)`), capture("item"))
    expect(yield* messageOf((yield* newCopy("SQLite")).catchUp())).toMatch(/cannot have both "N" and "n"/)
  }))
