import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { Collection, FeedConsumer, FeedProducer, ReplicaSink, StartFrom } from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { randomToken } from "../../src/internal/bytes.js"
import { clients } from "../support/app.js"
import { collect } from "../support/data.js"
import { catchUp } from "../support/replicas.js"
import { sqliteStore } from "../support/stores.js"
import { capture, KINDS, recordsOf, STREAM, testOn, watchFeed } from "./captured.js"
import { superuserOn } from "./superuser.js"

const [onSqlite, onPostgres] = [testOn("SQLite"), testOn("PostgreSQL")]

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "every kind of statement is seen, and one that changes nothing is not",
    Effect.fnUntraced(function*(run) {
      yield* run(`CREATE TABLE parent (id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (1), (2);
      CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT, parent INTEGER REFERENCES parent ON DELETE CASCADE); INSERT INTO t VALUES (1, 'seed', 1)`)
      expect([yield* capture("t"), yield* capture("t")]).toEqual([{ stream: "a/b", seededRows: 1 }, { stream: "a/b" }])
      const after = watchFeed(run)
      expect(
        yield* after("INSERT INTO t VALUES (2, 'a', 2); UPDATE t SET v = 'b' WHERE id = 2; DELETE FROM t WHERE id = 2")
      ).toBe("2:a:2 2:b:2 -2")
      expect(
        yield* after("INSERT INTO t VALUES (1, 'x', 1), (3, 'y', 2) ON CONFLICT (id) DO UPDATE SET v = excluded.v")
      ).toBe("1:x:1 3:y:2")
      expect(
        yield* after(
          "UPDATE t SET v = v; INSERT INTO t VALUES (1, 'z', 1) ON CONFLICT DO NOTHING; BEGIN; DELETE FROM t; ROLLBACK"
        )
      ).toBe("")
      expect(yield* after("UPDATE t SET id = 4 WHERE id = 3")).toBe("-3 4:y:2")
      expect(yield* after("DELETE FROM parent WHERE id = 2")).toBe("-4")
      expect(yield* after(kind === "SQLite" ? "DELETE FROM t" : "TRUNCATE parent CASCADE")).toBe("-1")
    })
  )

  test(
    "a partial copy leaves columns and rows out, and a new definition seeds again",
    Effect.fnUntraced(function*(run) {
      yield* run(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT, secret TEXT, shown INTEGER); INSERT INTO t VALUES (1, 'a', 's', 1), (2, 'b', 's', 0)"
      )
      yield* capture("t", { columns: ["v"], where: "t.shown = 1 AND v <> '?' -- a comment" })
      yield* capture("t", { stream: "a/all" })
      expect(yield* recordsOf()).toEqual({ 1: `{"id":1,"v":"a"}` })
      const after = watchFeed(run)
      expect(yield* after("UPDATE t SET secret = 'new'; UPDATE t SET v = 'c' WHERE id = 2")).toBe("")
      expect((yield* after("UPDATE t SET shown = 1 - shown")).split(" ").toSorted()).toEqual(["-1", "2:c"])
      const sink = yield* ReplicaSink.memory()
      yield* Effect.zipRight(catchUp(sink), capture("t", { columns: ["shown"] }))
      expect(yield* catchUp(sink)).toEqual({ loads: 1, records: { 1: `{"id":1,"shown":0}`, 2: `{"id":2,"shown":1}` } })
      expect((yield* recordsOf("http://test/a/all"))["2"]).toBe(`{"id":2,"v":"c","secret":"new","shown":1}`)
    })
  )

  test(
    "a row that the user's own trigger changes again ends as the table has it",
    Effect.fnUntraced(function*(run) {
      yield* run(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, v INTEGER, n INTEGER); INSERT INTO t VALUES (1, 0, 0), (2, 0, 0), (3, 0, 0)"
      )
      yield* capture("t")
      const trigger = (name: string, when: string, statement: string) =>
        run(
          kind === "SQLite"
            ? `CREATE TRIGGER ${name} ${when} ON t BEGIN ${statement}; END`
            : `CREATE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS $$BEGIN ${statement}; RETURN NULL; END$$;
        CREATE TRIGGER " ${name}" ${when} ON t FOR EACH ROW EXECUTE FUNCTION ${name}()`
        )
      yield* trigger("touch", "AFTER UPDATE OF v", "UPDATE t SET n = n + 1")
      yield* trigger("revive", "AFTER DELETE", "INSERT INTO t VALUES (OLD.id, -1, -1)")
      yield* run("UPDATE t SET v = 1; DELETE FROM t WHERE id = 3")
      expect(Object.values(yield* recordsOf()).map((text) => JSON.parse(text))).toEqual(
        yield* run("SELECT * FROM t ORDER BY id")
      )
    })
  )

  test(
    "a transaction larger than a batch becomes visible at once, to a typed replica",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, cents BIGINT)")
      yield* capture("t")
      const Rows = Collection.make({
        stream: "a/b",
        schema: Schema.Struct({ id: Schema.Number, cents: Schema.BigInt }),
        key: "id"
      })
      const replica = Context.get(yield* Layer.build(Rows.layerReplica("http://test")), Rows.Replica)
      const pull = yield* Stream.toPull(replica.changes)
      yield* pull
      yield* run(
        "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 22000) INSERT INTO t SELECT i, i FROM n"
      )
      expect([...yield* pull].map(({ length }) => length)).toEqual([22_000])
      yield* Effect.zipRight(run("UPDATE t SET cents = 9007199254740993 WHERE id = 1"), replica.awaitFresh)
      expect(yield* replica.get({ id: 1 })).toEqual(Option.some({ id: 1, cents: 9007199254740993n }))
    })
  )

  test(
    "any assigning producer on the store carries the changes",
    Effect.fnUntraced(function*(run) {
      yield* Layer.build(FeedProducer.layerAssigning({ stream: "other/stream" }))
      yield* Effect.zipRight(run("CREATE TABLE t (id INTEGER PRIMARY KEY)"), capture("t"))
      yield* Effect.flatMap(SqlClient, (sql) => sql`INSERT INTO t VALUES (1)`)
      const [entity] = yield* collect(
        Stream.take(FeedConsumer.streamEntities(`${STREAM}/feed`, StartFrom.beginning, { follow: true }), 1)
      )
      expect(entity!.header.key).toBe("1")
    }),
    {}
  )
}

onSqlite(
  "REPLACE is seen, whichever unique index it collides in",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TABLE t (id TEXT COLLATE NOCASE PRIMARY KEY, email TEXT UNIQUE, tag TEXT) WITHOUT ROWID;
    CREATE UNIQUE INDEX "by (tag" ON t (lower(tag) DESC) WHERE tag <> ')'; INSERT INTO t VALUES ('a', '1', 'x'), ('b', '2', 'y'), ('c', '3', 'z')`)
    yield* capture("t")
    const after = watchFeed(run)
    expect(yield* after("INSERT OR IGNORE INTO t VALUES ('d', '1', 'Y')")).toBe("")
    expect(yield* after("REPLACE INTO t VALUES ('d', '1', 'Y')")).toBe("-b -a d:1:Y")
    expect(yield* after("REPLACE INTO t VALUES ('D', '4', 'w')")).toBe("-d D:4:w")
    expect(yield* after("UPDATE OR REPLACE t SET email = '3' WHERE id = 'D'")).toBe("-c D:3:w")
    expect(yield* after("PRAGMA recursive_triggers = ON; REPLACE INTO t VALUES ('e', '3', 'v')")).toBe("-D e:3:v")
  })
)

it.live("a database in memory can be captured", () =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    yield* Effect.zipRight(sql`CREATE TABLE t (id INTEGER PRIMARY KEY)`, sql`INSERT INTO t VALUES (1), (2)`)
    yield* Effect.zipRight(capture("t", { where: "id > 1" }), sql`INSERT INTO t VALUES (3)`)
    expect(Object.keys(yield* recordsOf())).toEqual(["2", "3"])
  }).pipe(Effect.provide(Layer.provideMerge(clients(), Layer.provideMerge(layerInProcess(), sqliteStore(":memory:"))))))

onPostgres(
  "partitions, COPY, a replica's session and a role without rights are seen",
  Effect.fnUntraced(function*(run, place) {
    const role = `writer_${randomToken()}`
    const superuser = superuserOn(place)
    yield* superuser(`CREATE ROLE ${role}`)
    yield* run(
      `CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT) PARTITION BY RANGE (id); CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (10);
    CREATE TABLE high (v TEXT, id INTEGER NOT NULL); ALTER TABLE t ATTACH PARTITION high FOR VALUES FROM (10) TO (20); GRANT ALL ON t TO ${role}`
    )
    yield* Effect.addFinalizer(() => superuser(`DROP OWNED BY ${role}; DROP ROLE ${role}`))
    yield* capture("public.t")
    const after = watchFeed(superuser)
    expect(yield* after(`COPY t FROM PROGRAM 'echo 1,a; echo 11,b' (FORMAT csv)`)).toBe("1:a 11:b")
    expect(yield* after(`SET ROLE ${role}; UPDATE t SET id = 12 WHERE id = 1`)).toBe("-1 12:a")
    expect(yield* after("SET session_replication_role = replica; INSERT INTO low VALUES (2, 'c')")).toBe("2:c")
    expect(yield* after("TRUNCATE high; INSERT INTO t VALUES (11, 'd')")).toBe("-11 -12 11:d")
    yield* run(
      "ALTER TABLE t DETACH PARTITION low; CREATE TABLE top AS SELECT 21 AS id, 'e' AS v; ALTER TABLE top ALTER id SET NOT NULL; ALTER TABLE t ATTACH PARTITION top DEFAULT"
    )
    expect((yield* after("")).split(" ").toSorted()).toEqual(["-2", "21:e"])
    expect(yield* after("INSERT INTO low VALUES (11, 'f'); TRUNCATE low, top")).toBe("-21")
    yield* run("BEGIN ISOLATION LEVEL REPEATABLE READ; TRUNCATE t; COMMIT")
    expect(yield* recordsOf()).toEqual({})
  })
)

onPostgres(
  "a table may be called old",
  Effect.fnUntraced(function*(run) {
    yield* Effect.zipRight(
      run(`CREATE TABLE "old" (id INTEGER PRIMARY KEY); INSERT INTO "old" VALUES (1), (2)`),
      capture("old")
    )
    expect(yield* watchFeed(run)(`DELETE FROM "old" WHERE id = 1`)).toBe("-1")
  })
)

onPostgres(
  "keys that are swapped under a deferrable constraint stay",
  Effect.fnUntraced(function*(run) {
    yield* Effect.zipRight(
      run("CREATE TABLE t (id INTEGER PRIMARY KEY DEFERRABLE, v TEXT); INSERT INTO t VALUES (1, 'a'), (2, 'b')"),
      capture("t")
    )
    expect(yield* watchFeed(run)("UPDATE t SET id = 3 - id")).toBe("2:a 1:b")
  })
)
