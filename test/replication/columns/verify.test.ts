// A copy in real columns can prove that it is exact, and can be mended.
import { expect, it } from "@effect/vitest"
import { Collection, Replicator, StreamClient } from "effect-datareplication"
import { SqlCollection } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Schema from "effect/Schema"
import { capture, KINDS, scratchPlace, settled, STREAM, testOn } from "../../capture/captured.js"
import { serveInTest } from "../../support/cleanup.js"
import { eventually, numbers, patch, remove, seededRandom } from "../../support/data.js"
import { runCli } from "../../support/processes.js"
import { onDatabase } from "../../support/stores.js"
import { item, messageOf, publish } from "./copies.js"
import { newReplica } from "./replicas.js"

const test = testOn("SQLite")

/** Notes the key of each row that is written to `item` in the table `written`. */
const noteWrites = (kind: string) =>
  "CREATE TABLE written (id INTEGER);" + ["INSERT", "UPDATE", "DELETE"].map((event) => {
    const note = `INSERT INTO written VALUES (${event === "DELETE" ? "OLD" : "NEW"}.id);`
    const trigger = `CREATE TRIGGER on_${event} AFTER ${event} ON item FOR EACH ROW`
    return kind === "SQLite"
      ? `${trigger} BEGIN ${note} END`
      : `CREATE FUNCTION on_${event}() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN ${note} RETURN NULL; END$$;
        ${trigger} EXECUTE FUNCTION on_${event}()`
  }).join(";")

for (const kind of KINDS) {
  test(`rows that differ in ${kind} are named with their columns, and only they are repaired`, (run) =>
    Effect.gen(function*() {
      yield* run(`CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT, size INTEGER, price REAL);
        INSERT INTO item VALUES (1, 'a', 1, 0.1), (2, 'b', 2, 0.2), (3, 'c', 3, NULL), (4, 'd', 4, NULL)`)
      yield* capture("item")
      const copy = yield* newReplica(kind)
      yield* copy.catchUp()
      yield* copy.run("ALTER TABLE item ADD mine TEXT; UPDATE item SET mine = 'kept'")
      expect(yield* copy.verify()).toEqual([])

      yield* copy.run(`UPDATE item SET name = 'B', price = NULL WHERE id = 2; DELETE FROM item WHERE id = 3;
        INSERT INTO item (id) VALUES (9); ${noteWrites(kind)}`)
      // The copy is compared at its own checkpoint, so being behind is no difference.
      yield* Effect.zipRight(run("UPDATE item SET size = 40 WHERE id = 4"), settled())
      const differences = ["2 different name,price", "3 missing", "9 extra"]
      expect([yield* copy.verify(), yield* copy.rows("SELECT * FROM written")]).toEqual([differences, ""])
      expect(yield* copy.verify({ repair: true })).toEqual(differences)
      expect(yield* copy.rows("SELECT * FROM written ORDER BY id")).toBe("2 3 9")
      expect(yield* copy.rows()).toBe("1:a:1:0.1:kept 2:b:2:0.2:kept 3:c:3:: 4:d:4::kept")
      expect([yield* copy.verify(), yield* copy.catchUp(), yield* copy.verify()]).toEqual([[], 0, []])
    }))

  test(`a repair in ${kind} says so if a column cannot hold its value`, () =>
    Effect.gen(function*() {
      yield* publish(item({ id: 1, code: "12345678901234567891" }), item({ id: 2, code: 2 }))
      const copy = yield* newReplica(kind, "CREATE TABLE item (id INTEGER PRIMARY KEY, code REAL)")
      yield* copy.catchUp()
      yield* copy.run("DELETE FROM item WHERE id = 2")
      expect(yield* copy.verify()).toEqual(["1 different code", "2 missing"])
      expect(yield* messageOf(copy.verify({ repair: true }))).toMatch(/repaired in part.*its column "code"/)
      expect(yield* copy.verify()).toEqual(["1 different code"])
    }))

  test(`a follower into ${kind} and a busy writer cause no false alarm, and hide no damage`, () =>
    Effect.gen(function*() {
      const random = seededRandom(1)
      yield* publish(...numbers(51).map((id) => item({ id: Number(id), a: 0, b: 0 })))
      const copy = yield* newReplica(kind, "CREATE TABLE item (id INTEGER PRIMARY KEY, a INTEGER, b INTEGER)")
      yield* copy.catchUp()
      const follower = yield* Effect.forkScoped(Replicator.run(STREAM, yield* copy.open(), { follow: true }))
      let writes = 0
      // The row 50 is never written to.
      const write = Effect.suspend(() => {
        const id = random(50)
        writes++
        const changes = [
          item({ id, a: writes, b: writes }),
          patch(String(id), `{"id":${id},"b":${writes}}`),
          remove(String(id))
        ]
        return publish(changes[random(3)]!)
      })
      const writer = yield* Effect.forkScoped(Effect.forever(Effect.zipRight(write, Effect.sleep(1))))
      for (let round = 1; round <= 4; round++) {
        yield* eventually(() => writes > round * 10)
        if (round === 3) yield* StreamClient.compact(STREAM)
        expect(yield* copy.verify()).toEqual([])
      }
      yield* copy.runAside("UPDATE item SET a = 1 WHERE id = 50")
      expect(yield* copy.verify({ repair: true })).toEqual(["50 different a"])
      yield* Effect.zipRight(Fiber.interrupt(writer), publish(item({ id: 99 })))
      yield* eventually(Effect.map(copy.rows("SELECT id FROM item WHERE id = 99"), Boolean))
      expect([yield* copy.verify(), (yield* Fiber.poll(follower))._tag]).toEqual([[], "None"])
    }))

  test(`a collection's table in ${kind} is checked and repaired without its schema`, () =>
    Effect.gen(function*() {
      const schema = Schema.Struct({
        id: Schema.Number,
        at: Schema.Date,
        tags: Schema.Array(Schema.String),
        size: Schema.optionalWith(Schema.Number, { default: () => 5 })
      })
      const Items = Collection.make({ stream: "a/b", schema, key: "id" })
      const at = "2025-03-01T10:00:00+01:00"
      yield* publish(
        item({ id: 1, at, tags: ["a"], unknown: true }),
        item({ id: 2, at, tags: [], size: 2 }),
        item({ id: 3, at, tags: "invalid" }),
        item({ id: 4, at, tags: ["d"], size: 4 })
      )
      const [time, json] = kind === "SQLite" ? ["TEXT", "TEXT"] : ["TIMESTAMPTZ", "JSONB"]
      const copy = yield* newReplica(
        kind,
        `CREATE TABLE item (id INTEGER PRIMARY KEY, at ${time}, tags ${json}, size INTEGER)`
      )
      const replica = SqlCollection.layerReplica(Items, "http://test", { table: "item", onInvalid: () => Effect.void })
      const values = copy.provide(Effect.provide(Effect.flatMap(Items.Replica, (items) => items.values), replica))
      const byId = Effect.map(values, (all) => Array.from(all).toSorted((first, second) => first.id - second.id))
      const before = yield* byId
      expect([before.length, yield* copy.verify()]).toEqual([3, []])

      yield* copy.run(`UPDATE item SET tags = '["x"]', size = 7 WHERE id = 2; DELETE FROM item WHERE id = 4;
        UPDATE item SET tags = '[]' WHERE id = 1`)
      expect(yield* copy.verify({ repair: true })).toEqual(["1 different tags", "2 different tags,size", "4 missing"])
      expect([yield* copy.verify(), yield* byId]).toEqual([[], before])
    }))
}

it.for(KINDS)("verify --replica finds and repairs a row of real columns in %s", async (kind) => {
  const [server, place] = await Promise.all([serveInTest("--store", "memory"), scratchPlace(kind)])
  const url = `${server.url}/a/b`
  await runCli(["publish", url, "--key", "id"], `{"id":1,"name":"tea"}`)
  await onDatabase(place, "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT)")
  await runCli(["replicate", url, "--into", place, "--table", "item", "--columns"])
  await onDatabase(place, "UPDATE item SET name = 'coffee'")
  const verify = ["verify", url, "--replica", place, "--table", "item"]
  const { code, stdout } = await runCli(verify)
  expect([code, JSON.parse(stdout)]).toMatchObject([1, { key: "1", problem: "different", columns: ["name"] }])
  expect(await runCli([...verify, "--repair"])).toEqual({ code: 0, stdout, stderr: "Repaired 1 key\n" })
  expect(await onDatabase(place, "SELECT name FROM item")).toEqual([{ name: "tea" }])
  await runCli(["publish", url, "--key", "id"], `{"id":2,"name":"milk"}`)
  expect((await runCli(verify)).stderr).toMatch(/is behind its source/)
})
