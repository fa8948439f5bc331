// What a role with no right on a captured table can do with its triggers, and what a server's role needs.
import { expect } from "@effect/vitest"
import { PostgresStore } from "effect-datareplication/postgres"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { randomToken } from "../../src/internal/bytes.js"
import { collect } from "../support/data.js"
import { directly } from "../support/stores.js"
import { capture, expectEqual, settled, testOn, watchFeed } from "./captured.js"
import { superuserOn } from "./superuser.js"

const onPostgres = testOn("PostgreSQL")

const newRole = Effect.fnUntraced(function*(place: string) {
  const run = superuserOn(place)
  const role = `guest_${randomToken()}`
  yield* run(`CREATE ROLE ${role} LOGIN`)
  yield* Effect.addFinalizer(() => run(`DROP OWNED BY ${role} CASCADE; DROP ROLE ${role}`))
  return role
})

onPostgres(
  "no other role may execute the trigger functions, whatever the default privileges",
  Effect.fnUntraced(function*(run, place) {
    const role = yield* newRole(place)
    yield* run(
      `ALTER DEFAULT PRIVILEGES GRANT EXECUTE ON FUNCTIONS TO ${role}; CREATE TABLE t (id INTEGER PRIMARY KEY)`
    )
    yield* capture("t")
    const functions = yield* run(
      `SELECT has_function_privilege('${role}', oid, 'EXECUTE') AS open, proconfig[1] AS path FROM pg_proc WHERE prosecdef`
    )
    const closed = { open: false, path: "search_path=pg_catalog, pg_temp" }
    expect(functions).toEqual([closed, closed])
  })
)

onPostgres(
  "a function that another role plants is never run, and an extension's types work",
  Effect.fnUntraced(function*(run, place) {
    const role = yield* newRole(place)
    yield* run(`CREATE EXTENSION citext; GRANT CREATE ON SCHEMA public TO ${role};
      CREATE TABLE t (id citext, n INTEGER, tag citext, name VARCHAR, PRIMARY KEY (id, n)); INSERT INTO t VALUES ('a', 1, 'Shown', 'x')`)
    const where = "tag = 'shown' AND lower(name) = 'x'"
    yield* capture("t", { columns: ["tag"], where })
    yield* superuserOn(place)(`SET ROLE ${role};
      CREATE FUNCTION public.lower(VARCHAR) RETURNS TEXT IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RAISE ''planted''; END'`)
    const after = watchFeed(run)
    expect(yield* after("INSERT INTO t VALUES ('b', 1, 'SHOWN', 'X'), ('c', 1, 'hidden', 'x')")).toBe("b:1:SHOWN")
    expect(yield* after("UPDATE t SET id = 'A' WHERE id = 'a'")).toBe(`-["a",1] A:1:Shown`)
    expect(yield* collect(TableCapture.check("t", { stream: "a/b" }))).toEqual([])
    const refusal = (condition: string) => Effect.flip(capture("t", { stream: "a/c", where: condition }))
    expect((yield* refusal(where)).message).toContain(`"lower" is that of the role "${role}"`)
    expect((yield* refusal("tag IS DISTINCT FROM 'hidden'")).message).toMatch(/not with IS DISTINCT FROM/)
  })
)

onPostgres(
  "a role that does not own the table can check and repair it with SELECT, and is told if it lacks that",
  Effect.fnUntraced(function*(run, place) {
    const role = yield* newRole(place)
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER); INSERT INTO t VALUES (1, 1)")
    yield* capture("t")
    yield* run(
      `GRANT USAGE ON SCHEMA datareplication TO ${role}; GRANT ALL ON ALL TABLES IN SCHEMA datareplication TO ${role}`
    )
    const asGuest = Effect.provide(
      PostgresStore.layer({ url: Redacted.make(directly(place, role)) })
    )
    const repair = asGuest(collect(TableCapture.check("t", { stream: "a/b", repair: true })))
    expect((yield* Effect.flip(repair)).message).toMatch(/permission denied for table t/)
    yield* run(`GRANT SELECT ON t TO ${role}; ALTER TABLE t ALTER n TYPE INTEGER USING n * 10`)
    yield* repair
    yield* expectEqual(run)
  })
)

onPostgres(
  "a table that takes the pending table's name gets no row, and a new one has the store's grants",
  Effect.fnUntraced(function*(run, place) {
    const role = yield* newRole(place)
    yield* run(
      `CREATE TABLE t (id INTEGER PRIMARY KEY); GRANT SELECT ON datareplication.datareplication_capture TO ${role}`
    )
    yield* capture("t")
    const [pending] = yield* run(
      "SELECT oid::regclass::text AS name FROM pg_class WHERE relname ~ '^datareplication_changes_' AND relkind = 'r'"
    )
    const name = pending!["name"]
    expect(yield* run(`SELECT has_table_privilege('${role}', '${name}', 'SELECT') AS may`)).toEqual([{ may: true }])
    yield* run(
      `BEGIN; ALTER TABLE ${name} RENAME TO aside; CREATE TABLE ${name} (LIKE datareplication.aside, CHECK (false));
      INSERT INTO t VALUES (1); DROP TABLE ${name}; COMMIT`
    )
    expect(yield* expectEqual(run)).toHaveLength(1)
  })
)

onPostgres(
  "a new owner can add a partition",
  Effect.fnUntraced(function*(run, place) {
    const role = yield* newRole(place)
    yield* run(
      `CREATE TABLE t (id INTEGER PRIMARY KEY) PARTITION BY RANGE (id); GRANT CREATE ON SCHEMA public TO ${role}`
    )
    // The partition needs a trigger of its own, which only a member of the owning role can install.
    yield* superuserOn(place)(`GRANT ${role} TO "${new URL(place).username}"`)
    yield* Effect.all([capture("t"), run(`ALTER TABLE t OWNER TO ${role}`), settled()])
    yield* superuserOn(place)(`SET ROLE ${role}; CREATE TABLE rest PARTITION OF t DEFAULT; INSERT INTO t VALUES (1)`)
    expect(yield* expectEqual(run)).toHaveLength(1)
  })
)
