import * as PgClient from "@effect/sql-pg/PgClient"
import { afterEach, describe, expect, it, vi } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { makeDatabase } from "../../src/database/Database.js"
import { makeQueueFloors, NO_FLOOR, type Queue } from "../../src/database/postgres/queueFloors.js"
import { session } from "../capture/captured.js"
import { asSuperuser, scratchDatabase } from "../support/stores.js"

const QUEUE: Queue = {
  name: "q",
  sequence: "'q_id_seq'",
  tables: ["q"],
  oldest: (floor) => `SELECT id FROM q WHERE id >= ${floor} ORDER BY id LIMIT 1`
}

const add = (rows: number) => `INSERT INTO q SELECT FROM generate_series(1, ${rows})`

const open = Effect.fnUntraced(function*(place: string) {
  const client = yield* PgClient.PgClient
  const database = makeDatabase(client, { begin: "BEGIN", placeholders: (text) => text })
  const run = yield* session(place)
  yield* run("CREATE TABLE q (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY)")
  const findStarts = makeQueueFloors(database)
  const look = Effect.map(findStarts([QUEUE]), ([start]) => start!)
  /** As far as the floor can rise. */
  const rise = Effect.zipRight(Effect.repeatN(look, 2), look)
  /** Sends rows through the queue. */
  const pass = (rows: number) => Effect.zipRight(run(`${add(rows)}; DELETE FROM q`), rise)
  return { client, database, look, other: yield* session(place), pass, rise, run }
})

const test = (
  name: string,
  body: (queue: Effect.Effect.Success<ReturnType<typeof open>>) => Effect.Effect<void, unknown, Scope.Scope>,
  connectTo = (place: string) => place
) =>
  it.live(name, () =>
    Effect.flatMap(Effect.promise(scratchDatabase), (place) =>
      Effect.flatMap(open(place), body).pipe(
        Effect.scoped,
        Effect.provide(PgClient.layer({ url: Redacted.make(connectTo(place)) }))
      )))

const skipAhead = (millis: number) => vi.setSystemTime(Date.now() + millis)

afterEach(() => {
  vi.useRealTimers()
})

describe("a queue's floor", () => {
  test("rises to the oldest row, whatever else is open", ({ other, pass, rise, run }) =>
    Effect.gen(function*() {
      yield* other("BEGIN ISOLATION LEVEL REPEATABLE READ; CREATE TABLE unrelated AS SELECT * FROM q")
      expect(yield* pass(1000)).toEqual({ floor: 1001n, hasRows: false })
      yield* run(`${add(1000)}; DELETE FROM q WHERE id < 1500`)
      expect(yield* rise).toEqual({ floor: 1500n, hasRows: true })
    }))

  test("waits for a transaction that has drawn a low number", ({ other, pass, rise }) =>
    Effect.gen(function*() {
      yield* pass(1000)
      yield* other(`BEGIN; ${add(1)}`)
      yield* pass(1000)
      expect((yield* pass(1000)).floor).toBe(1001n)
      yield* other("COMMIT")
      expect(yield* rise).toEqual({ floor: 1001n, hasRows: true })
      expect((yield* pass(1000)).floor).toBe(4002n)
    }))

  test("waits for one that has drawn and not yet written", ({ other, pass, rise, run }) =>
    Effect.gen(function*() {
      yield* pass(1000)
      yield* other("BEGIN; LOCK q IN ROW EXCLUSIVE MODE")
      // It has no transaction ID, so no snapshot shows it.
      yield* run("SELECT nextval('q_id_seq')")
      yield* pass(1000)
      expect((yield* pass(1000)).floor).toBe(1001n)
      yield* other("INSERT INTO q OVERRIDING SYSTEM VALUE VALUES (1001); COMMIT")
      expect(yield* rise).toEqual({ floor: 1001n, hasRows: true })
    }))

  test("waits for one that is prepared meanwhile", ({ other, pass, rise }) =>
    Effect.gen(function*() {
      yield* pass(1000)
      yield* other(`BEGIN; ${add(1)}`)
      yield* pass(1000)
      yield* other("PREPARE TRANSACTION 'queue floor'")
      const { floor } = yield* Effect.ensuring(pass(1000), other("COMMIT PREPARED 'queue floor'"))
      expect(floor).toBe(1001n)
      expect(yield* rise).toEqual({ floor: 1001n, hasRows: true })
    }))

  test("rises once the writer has ended, though nothing more is written", ({ other, pass, rise }) =>
    Effect.gen(function*() {
      yield* other(`BEGIN; ${add(1)}`)
      expect((yield* pass(1000)).floor).toBe(NO_FLOOR)
      yield* other("ROLLBACK")
      skipAhead(1000)
      expect((yield* rise).floor).toBe(1002n)
    }))

  test("rises although there is always some writer", ({ other, pass }) =>
    Effect.gen(function*() {
      yield* other(`BEGIN; ${add(1)}`)
      yield* pass(1000)
      yield* other(`ROLLBACK; BEGIN; ${add(1)}`)
      expect((yield* pass(1000)).floor).toBe(1002n)
    }))

  test("does not rise past rows that a rollback puts back", ({ database, rise, run }) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(run(add(1000)), rise)
      yield* Effect.all([database.query("DELETE FROM q"), rise, Effect.fail("undo")]).pipe(
        database.transaction,
        Effect.flip
      )
      expect(yield* rise).toEqual({ floor: 1n, hasRows: true })
    }))

  test("is not used in a user's transaction, whose snapshot may be older", ({ client, look, pass }) =>
    Effect.gen(function*() {
      yield* pass(1000)
      expect((yield* client.withTransaction(look)).floor).toBe(NO_FLOOR)
    }))

  for (
    const [name, statements] of Object.entries({
      "is restarted": `ALTER TABLE q ALTER id RESTART; ${add(1)}`,
      "is set back": `SELECT setval('q_id_seq', 1); ${add(1)}`,
      "is set back and catches up unseen": `SELECT setval('q_id_seq', 1); ${add(2000)}`,
      "is made again": `DROP TABLE q; CREATE TABLE q (id bigserial); ${add(1)}; SELECT setval('q_id_seq', 5000)`
    })
  ) {
    test(`is dropped if the sequence ${name}`, ({ look, pass, run }) =>
      Effect.gen(function*() {
        yield* Effect.zipRight(pass(1000), run(statements))
        expect(yield* look).toEqual({ floor: NO_FLOOR, hasRows: true })
      }))
  }

  test("is dropped at the next full check if a row gets below it in any other way", ({ look, pass, run }) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(pass(1000), run("INSERT INTO q OVERRIDING SYSTEM VALUE VALUES (5)"))
      skipAhead(10 * 60_000)
      expect(yield* look).toEqual({ floor: NO_FLOOR, hasRows: true })
    }))

  test("does not exist for a sequence with a cache", ({ other, pass, rise, run }) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(pass(1000), run("ALTER TABLE q ALTER id SET CACHE 10"))
      yield* Effect.zipRight(other(add(1)), pass(1000))
      yield* other(add(1))
      expect(yield* rise).toEqual({ floor: NO_FLOOR, hasRows: true })
    }))

  test(
    "does not exist for a role that may not read the sequence",
    ({ database, look, pass, run }) =>
      Effect.gen(function*() {
        yield* Effect.zipRight(pass(1000), run(`GRANT SELECT ON q TO PUBLIC; ${add(1)}`))
        const start = yield* database.transaction(Effect.zipRight(database.query("SET LOCAL ROLE pg_monitor"), look))
        expect(start).toEqual({ floor: NO_FLOOR, hasRows: true })
      }),
    asSuperuser
  )
})
