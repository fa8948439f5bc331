// What each database records and reads of a partitioned table, before anything is routed: keys that start with a tenant.
import { expect } from "@effect/vitest"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import { inject } from "vitest"
import { settle } from "../../src/capture/carry/settle.js"
import { type Capture, newId, type TableDefinition } from "../../src/capture/internal/Capture.js"
import type { RowChange } from "../../src/capture/internal/capturedRows.js"
import { signed } from "../../src/capture/internal/fitTables.js"
import { healthOf } from "../../src/capture/internal/tableHealth.js"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { catchUp } from "../../src/capture/reconcile/mendCapture.js"
import { readSnapshotAndFeed } from "../../src/log/snapshots/compact.js"
import { requireStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { tenantSegmentOf } from "../../src/wire/tenants.js"
import { KINDS, type Run, testOn, watchFeed } from "./captured.js"

const TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY, tenant TEXT, n INTEGER UNIQUE)"

const shown = ({ body, extraHeaders, key, operation }: RowChange) => {
  const from = extraHeaders?.["previous-key"]
  return `${operation === "PUT" ? "+" : "-"}${key} ${body.source()}${from ? ` from ${from}` : ""}`
}

const keysIn = (changes: ReadonlyArray<string>) => changes.map((change) => change.slice(0, change.indexOf(" {")))

/** Installs triggers that partition by `tenant`. No capture is saved, so that no carrier takes their rows. */
const partition = Effect.fnUntraced(function*(run: Run, definition: Partial<TableDefinition> = {}) {
  const store = yield* repositories
  const source = capturesOf(store)!
  const { dialect } = source
  const inTransaction = store.coordinator.exclusive(["a/b"])
  const id = newId()
  const given = { ...(yield* dialect.find(definition.table ?? "t"))!, partitionBy: "tenant", ...definition, id }
  const table = yield* inTransaction(dialect.install(id, given))
  const capture: Capture = { stream: "a/b", id, tables: yield* signed(source, id, [table]) }
  const gather = <E>(
    read: (emit: (rows: ReadonlyArray<RowChange>) => Effect.Effect<void>) => Effect.Effect<unknown, E>
  ) => {
    const all: Array<string> = []
    return Effect.map(read((rows) => Effect.sync(() => all.push(...rows.map(shown)))), () => all.toSorted())
  }
  return {
    table,
    /** Runs statements and gives the changes that they come to, of which each key's last has to be true. */
    write: Effect.fnUntraced(function*(statements: string) {
      yield* run(statements)
      const keys: Array<string> = []
      yield* dialect.pendingKeys(capture, (some) => Effect.sync(() => keys.push(...some)))
      const { gap, recorded } = yield* inTransaction(
        Effect.tap(dialect.readPending(capture, 100), ({ remove }) => remove)
      )
      const { changes, isKeyTrue } = settle(recorded, true)
      expect([gap, [...isKeyTrue].filter(([, isTrue]) => !isTrue)]).toEqual([undefined, []])
      expect(keys).toEqual(recorded.map(({ change }) => change.key))
      return changes.map(shown)
    }),
    /** Takes only so many pending rows. */
    take: Effect.fnUntraced(function*(limit: number) {
      const batch = yield* inTransaction(Effect.tap(dialect.readPending(capture, limit), ({ remove }) => remove))
      const { changes, isKeyTrue } = settle(batch.recorded, !batch.hasMore)
      return { changes: changes.map(shown), isKeyTrue: Object.fromEntries(isKeyTrue) }
    }),
    /** How many changes are read at once, with and without their rows. */
    batchSizes: Effect.gen(function*() {
      const sizes = [(yield* inTransaction(dialect.readPending(capture, 100))).recorded.length]
      yield* dialect.pendingKeys(capture, (keys) => Effect.sync(() => sizes.push(keys.length)))
      return sizes
    }),
    lookUp: (...keys: ReadonlyArray<string>) => Effect.map(dialect.lookUp(table, keys), (rows) => rows.map(shown)),
    /** The rows, on which a scan and a seed have to agree. */
    rows: Effect.gen(function*() {
      const scanned = yield* gather((emit) => dialect.scan(table, emit))
      expect(yield* gather((emit) => dialect.readRows(capture, Effect.void, emit))).toEqual(scanned)
      return scanned
    }),
    health: Effect.map(healthOf(source, capture), ({ _tag }) => _tag),
    refit: (changed: Partial<TableDefinition> = {}) => inTransaction(dialect.install(id, { ...table, ...changed }))
  }
})

const refusal = <A, E extends { readonly detail: string }, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.flip(effect), ({ detail }) => detail)

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "a row leaves one tenant and enters another, and with NULL is in none",
    Effect.fnUntraced(function*(run) {
      yield* run(TABLE)
      for (const definition of [{ columns: ["n"] }, { except: ["ten*"] }, { columns: ["n"], where: "n < 100" }]) {
        const { lookUp, rows, write } = yield* partition(run, { ...definition, partitionBy: "TENANT" })
        expect(yield* write("INSERT INTO t VALUES (1, 'a', 1), (2, NULL, 2), (3, '', 3)"))
          .toEqual(['+a/1 {"id":1,"n":1}', '+~/3 {"id":3,"n":3}'])
        expect(yield* write("UPDATE t SET tenant = 'b', n = 7 WHERE id = 1"))
          .toEqual(['-a/1 {"id":1}', '+b/1 {"id":1,"n":7}'])
        expect(keysIn(yield* write("UPDATE t SET tenant = 'B' WHERE id = 1"))).toEqual(["-b/1", "+B/1"])
        expect(keysIn(yield* write("UPDATE t SET tenant = NULL WHERE id = 3"))).toEqual(["-~/3"])
        expect(yield* write("UPDATE t SET n = n + 10 WHERE id > 1")).toEqual([])
        expect(keysIn(yield* write("UPDATE t SET tenant = 'a/b' WHERE id = 2"))).toEqual(["+a~2Fb/2"])
        expect(yield* rows).toEqual(['+B/1 {"id":1,"n":7}', '+a~2Fb/2 {"id":2,"n":12}'])
        expect(yield* lookUp("b/1", "B/1", "~/3", "B/9"))
          .toEqual(['-b/1 {"id":1}', '+B/1 {"id":1,"n":7}', '-~/3 {"id":3}', '-B/9 {"id":9}'])
        expect(keysIn(yield* write(kind === "SQLite" ? "DELETE FROM t" : "TRUNCATE t"))).toEqual(["-B/1", "-a~2Fb/2"])
      }
    })
  )

  for (const where of [undefined, "n < 100"]) {
    test(
      `a tenant gets no image of a row that has left it, and all of any other${where ? ", with a condition" : ""}`,
      Effect.fnUntraced(function*(run) {
        yield* run(TABLE)
        const { write } = yield* partition(run, { columns: ["n"], where })
        const set = (values: string) => `UPDATE t SET ${values}`
        const remove = "DELETE FROM t"
        // Each starts with the row a/1 being given n = 2.
        const cases: ReadonlyArray<readonly [statements: ReadonlyArray<string>, changes: string]> = [
          [[set("n = 3")], "+a/1:2 +a/1:3"],
          [[set("n = 3"), remove], "+a/1:2 +a/1:3 -a/1"],
          [[set("id = 2")], "+a/1:2 -a/1 +a/2:2"],
          [[set("n = 100")], where ? "+a/1:2 -a/1" : "+a/1:2 +a/1:100"],
          [[set("tenant = 'b'")], "-a/1 +b/1:2"],
          [[set("tenant = NULL")], "-a/1"],
          [[set("tenant = 'b'"), set("tenant = 'c'")], "-a/1 -b/1 +c/1:2"],
          [[set("tenant = 'b'"), remove], "-a/1 +b/1:2 -b/1"],
          [[set("tenant = NULL"), remove], "-a/1"],
          [[set("tenant = 'b', n = 100"), remove], where ? "-a/1" : "-a/1 +b/1:100 -b/1"],
          [[set("tenant = 'b', id = 2")], "-a/1 +b/2:2"],
          [[set("id = 2"), set("tenant = 'b'")], "-a/1 -a/2 +b/2:2"],
          [[set("tenant = 'b'"), set("tenant = 'a', n = 3")], "-a/1 -b/1 +a/1:3"],
          [[remove, "INSERT INTO t VALUES (1, 'a', 3)", set("tenant = NULL"), remove], "+a/1:2 -a/1 -a/1"]
        ]
        for (const [statements, expected] of cases) {
          yield* write(`${remove}; INSERT INTO t VALUES (1, 'a', 1)`)
          const changes = yield* write(`BEGIN; ${set("n = 2")}; ${statements.join("; ")}; COMMIT`)
          expect(changes.join(" ").replaceAll(/ \{"id":\d(,"n")?(:\d+)?\}/g, "$2"), statements.join("; ")).toBe(
            expected
          )
        }
      })
    )
  }

  test(
    "an image is withheld although the move is in a later batch, and its key stays unsettled until then",
    Effect.fnUntraced(function*(run) {
      yield* run(TABLE)
      const { take, write } = yield* partition(run, { columns: ["n"] })
      yield* run(`BEGIN; INSERT INTO t VALUES (1, '', 1), (2, '', 2), (3, '', 3);
        UPDATE t SET tenant = 'b' WHERE id = 1; UPDATE t SET tenant = NULL WHERE id = 2;
        UPDATE t SET n = 4 WHERE id = 3; COMMIT`)
      expect(yield* take(3))
        .toEqual({ changes: ['+~/3 {"id":3,"n":3}'], isKeyTrue: { "~/1": false, "~/2": false, "~/3": false } })
      expect(keysIn(yield* write("SELECT 1"))).toEqual(["-~/1", "+b/1", "-~/2", "+~/3"])
    })
  )

  test(
    "a tenant's feed has nothing of what was written for a row's next owner",
    Effect.fnUntraced(function*(run) {
      yield* run(`${TABLE}; INSERT INTO t VALUES (1, 'a', 1)`)
      yield* TableCapture.install("t", { bucket: "docs", partitionBy: "tenant" })
      const handOver = `BEGIN; UPDATE t SET n = 2; INSERT INTO t VALUES (2, 'a', 3); UPDATE t SET tenant = 'b'; COMMIT`
      expect(yield* watchFeed(run, "http://test/docs/a")(handOver)).toBe("-1 -2")
      expect(yield* watchFeed(run, "http://test/docs/b")("SELECT 1")).toBe("1:b:2 2:b:3")
    })
  )

  test(
    "a row says which key it had only within its tenant",
    Effect.fnUntraced(function*(run) {
      yield* run(`${TABLE}; INSERT INTO t VALUES (1, 'a', 1)`)
      const { write } = yield* partition(run, { name: "t" })
      expect(yield* write("UPDATE t SET id = 2"))
        .toEqual(['-a/t/1 {"id":1}', '+a/t/2 {"id":2,"tenant":"a","n":1} from t%2F1'])
      expect(yield* write("UPDATE t SET id = 3, tenant = 'b'"))
        .toEqual(['-a/t/2 {"id":2}', '+b/t/3 {"id":3,"tenant":"b","n":1}'])
      expect(yield* write("UPDATE t SET tenant = NULL; INSERT INTO t VALUES (4, 'b', 4)"))
        .toEqual(['-b/t/3 {"id":3}', '+b/t/4 {"id":4,"tenant":"b","n":4}'])
    })
  )

  test(
    "the column may be in the key, or be generated",
    Effect.fnUntraced(function*(run) {
      yield* run(`CREATE TABLE t (id INTEGER, tenant BIGINT, PRIMARY KEY (tenant, id));
        CREATE TABLE g (id INTEGER PRIMARY KEY, n INTEGER, tenant INTEGER GENERATED ALWAYS AS (n / 10) STORED)`)
      const keyed = yield* partition(run)
      expect(yield* keyed.write("INSERT INTO t VALUES (1, 42); UPDATE t SET tenant = 43")).toEqual([
        '-42/["42",1] {"tenant":"42","id":1}',
        '+43/["43",1] {"id":1,"tenant":"43"}'
      ])
      expect(keysIn(yield* keyed.lookUp('42/["43",1]', '43/["43",1]'))).toEqual(['-42/["43",1]', '+43/["43",1]'])
      const generated = yield* partition(run, { table: "g", columns: ["id"] })
      expect(keysIn(yield* generated.write("INSERT INTO g VALUES (1, 10); UPDATE g SET n = 11; UPDATE g SET n = 20")))
        .toEqual(["-1/1", "+2/1"])
    })
  )

  test(
    "a value of any length has a tenant, and leaves the key its whole length",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id TEXT PRIMARY KEY, tenant TEXT)")
      const { lookUp, write } = yield* partition(run, { columns: ["id"] })
      const id = "k".repeat(1024)
      const values = ["1", "2"].map((end) => `${'é"\\,'.repeat(50_000)}${end}`)
      const [first, second] = values.map((value) => `${tenantSegmentOf(value)}/${id}`)
      expect(
        keysIn(yield* write(`INSERT INTO t VALUES ('${id}', '${values[0]}'); UPDATE t SET tenant = '${values[1]}'`))
      )
        .toEqual([`-${first}`, `+${second}`])
      // One at a time, since a slow look-up leaves the later keys out.
      expect(keysIn([...yield* lookUp(first!), ...yield* lookUp(second!)])).toEqual([`-${first}`, `+${second}`])
    })
  )

  test(
    "long values count towards the size of a batch of deletions",
    Effect.fnUntraced(function*(run) {
      const long = kind === "SQLite" ? "hex(zeroblob(2200000))" : "repeat('00', 2200000)"
      yield* run(`${TABLE}; INSERT INTO t SELECT column1, ${long}, NULL FROM (VALUES (1), (2), (3)) AS ids`)
      const { batchSizes } = yield* partition(run, { columns: ["id"] })
      yield* run("DELETE FROM t")
      expect(yield* batchSizes).toEqual([2, 2, 1])
    })
  )

  test(
    "a column that is missing, or whose values cannot name tenants, is refused by name",
    Effect.fnUntraced(function*(run) {
      const unfit = kind === "SQLite" ? ["REAL", "JSON", "", "ANY"] : ["float8", "jsonb", "text[]", "pair"]
      if (kind === "PostgreSQL") yield* run("CREATE TYPE pair AS (a text, b text)")
      yield* run(`CREATE TABLE t (id INTEGER PRIMARY KEY, ${unfit.map((type, place) => `c${place} ${type}`).join()})`)
      expect(yield* refusal(partition(run))).toMatch(/^the table "t" has no column "tenant"; it has "id", "c0"/)
      for (const place of unfit.keys()) {
        expect(yield* refusal(partition(run, { partitionBy: `c${place}` })))
          .toContain(`the table "t" cannot be partitioned by "c${place}", which `)
      }
    })
  )

  test(
    "a change to the column is noticed although it is not published",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, tenant TEXT, other TEXT, spare TEXT)")
      const { health, refit, table } = yield* partition(run, { columns: ["id"] })
      yield* run("ALTER TABLE t RENAME COLUMN spare TO unused")
      expect(yield* health).toBe("Sound")
      yield* run("ALTER TABLE t RENAME COLUMN tenant TO owner")
      expect(yield* health).toBe("Altered")
      expect(yield* refusal(refit())).toContain('has no column "tenant"')
      const others = yield* Effect.forEach(["other", undefined], (partitionBy) => refit({ partitionBy }))
      expect(new Set([table, ...others].map(({ layout }) => layout)).size).toBe(3)
    })
  )

  test(
    "once another column has taken its name, no row goes to the tenant in the former one",
    Effect.fnUntraced(function*(run) {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, tenant TEXT, next TEXT)")
      yield* TableCapture.install("t", { bucket: "b", partitionBy: "tenant", columns: ["id"] })
      yield* run(`BEGIN; ALTER TABLE t RENAME COLUMN tenant TO former; ALTER TABLE t RENAME COLUMN next TO tenant;
        INSERT INTO t (id, former, tenant) VALUES (1, 'old', 'new'); COMMIT`)
      const store = yield* repositories
      yield* catchUp(store, capturesOf(store)!, "b/*")
      const history: Array<string> = []
      for (const name of ["b/old", "b/new"]) {
        yield* readSnapshotAndFeed(
          store,
          yield* requireStream(store, name),
          Effect.die,
          (items) => Effect.sync(() => history.push(...items.map(({ header }) => `${name} ${header.operation}`)))
        )
      }
      expect(history).toEqual(["b/new PUT"])
    })
  )
}

testOn("SQLite")(
  "REPLACE takes a row from its tenant, whichever index it collides in",
  Effect.fnUntraced(function*(run) {
    for (const [place, ending] of ["", "WITHOUT ROWID"].entries()) {
      const table = `t${place}`
      yield* run(
        `CREATE TABLE ${table} (id INTEGER PRIMARY KEY, tenant TEXT COLLATE NOCASE, n INTEGER UNIQUE) ${ending};
        INSERT INTO ${table} VALUES (1, 'a', 1), (2, 'b', 2), (3, 'c', 3)`
      )
      const { write } = yield* partition(run, { table })
      const keysAfter = (statement: string) => Effect.map(write(statement.replace("%", table)), keysIn)
      expect(yield* keysAfter("REPLACE INTO % VALUES (1, 'a', 9)")).toEqual(["+a/1"])
      expect(yield* keysAfter("REPLACE INTO % VALUES (1, 'A', 1)")).toEqual(["-a/1", "+A/1"])
      expect(yield* keysAfter("INSERT OR IGNORE INTO % VALUES (1, 'x', 1)")).toEqual([])
      expect(yield* keysAfter("INSERT INTO % VALUES (1, 'x', 8) ON CONFLICT DO UPDATE SET n = 8")).toEqual(["+A/1"])
      expect(yield* keysAfter("UPDATE OR REPLACE % SET id = 2 WHERE id = 1")).toEqual(["-b/2", "-A/1", "+A/2"])
      expect((yield* keysAfter("REPLACE INTO % VALUES (2, NULL, 3)")).toSorted()).toEqual(["-A/2", "-c/3"])
    }
  })
)

testOn("SQLite")(
  "a value that could have another's name is refused",
  Effect.fnUntraced(function*(run) {
    const cases = [
      ["TEXT", `'{"$blob":"YQ=="}'`, '{"$blob":"YQ=="}', "x'61'", "a blob"],
      ["BLOB", "x'd76df8'", "1234", "1234", "a value that is no blob"],
      ["BOOLEAN", "1", "true", "'true'", "text"]
    ] as const
    for (const [place, [type, good, tenant, bad, cause]] of cases.entries()) {
      const table = `t${place}`
      yield* run(`CREATE TABLE ${table} (id INTEGER PRIMARY KEY, tenant ${type})`)
      const { rows, write } = yield* partition(run, { table, columns: ["id"] })
      expect(yield* write(`INSERT INTO ${table} VALUES (1, ${good})`)).toEqual([`+${tenant}/1 {"id":1}`])
      const expected = `the table "${table}" has ${cause} in "tenant"`
      expect(yield* refusal(write(`INSERT INTO ${table} VALUES (2, ${bad})`))).toContain(expected)
      expect(yield* refusal(rows)).toContain(expected)
    }
  })
)

testOn("PostgreSQL")(
  "a tenant is named by its value's spelling, whatever the writer's settings",
  Effect.fnUntraced(function*(run) {
    const anycase = inject("postgres").hasIcu
      ? "provider = icu, locale = 'und-u-ks-level2', deterministic = false"
      : "locale = 'C'"
    yield* run(`CREATE COLLATION anycase (${anycase}); CREATE TYPE plan AS ENUM ('free', 'paid')`)
    const uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a1"
    const cases = [
      ["numeric", "1.0", "1.0", "1.00", "1.00"],
      ["text COLLATE anycase", "a", "a", "A", "A"],
      ["char(3)", "a", "a  ", "ab", "ab "],
      ["uuid", `${uuid.toUpperCase()}1`, `${uuid}1`, `${uuid}2`, `${uuid}2`],
      ["boolean", "yes", "true", "no", "false"],
      ["plan", "free", "free", "paid", "paid"],
      ["bytea", "a", "YQ==", "b", "Yg=="],
      ["date", "2020-01-02", "2020-01-02", "2020-02-01", "2020-02-01"],
      ["timestamptz", "2020-01-02 09:00", "2020-01-02T00:00:00Z", "infinity", "infinity"]
    ] as const
    for (const [place, [type, first, firstName, second, secondName]] of cases.entries()) {
      const table = `t${place}`
      yield* run(`CREATE TABLE ${table} (id integer PRIMARY KEY, tenant ${type})`)
      const { rows, write } = yield* partition(run, { table, columns: ["id"] })
      const settings =
        "SET LOCAL TimeZone = 'Asia/Tokyo'; SET LOCAL DateStyle = 'German'; SET LOCAL bytea_output = 'escape'"
      const changes = [
        ...yield* write(`${settings}; INSERT INTO ${table} VALUES (1, '${first}')`),
        ...yield* write(`${settings}; UPDATE ${table} SET tenant = '${second}'`)
      ]
      expect(keysIn(changes)).toEqual([`+${firstName}/1`, `-${firstName}/1`, `+${secondName}/1`])
      expect(keysIn(yield* rows)).toEqual([`+${secondName}/1`])
    }
  })
)

testOn("PostgreSQL")(
  "rows change tenants under a deferred key, and across the table's own partitions",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TABLE t (id integer PRIMARY KEY DEFERRABLE, tenant text) PARTITION BY RANGE (id);
      CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (5);
      CREATE TABLE high (tenant text, id integer NOT NULL); ALTER TABLE t ATTACH PARTITION high DEFAULT;
      INSERT INTO t VALUES (1, 'a'), (2, 'b')`)
    const { write } = yield* partition(run, { columns: ["id"] })
    expect(keysIn(yield* write("UPDATE t SET id = 3 - id"))).toEqual(["-a/1", "+a/2", "-b/2", "+b/1"])
    expect(keysIn(yield* write("UPDATE t SET id = 3 - id, tenant = 'b'"))).toEqual(["-a/2", "+b/1", "+b/2"])
    expect(keysIn(yield* write("UPDATE t SET id = 9, tenant = 'c' WHERE id = 1"))).toEqual(["-b/1", "+c/9"])
    expect(keysIn(yield* write("TRUNCATE high"))).toEqual(["-c/9"])
  })
)

testOn("PostgreSQL")(
  "dropping or retyping the column is noticed, and so is a new label for its enum",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TYPE plan AS ENUM ('free')")
    const migrations = [
      "ALTER TABLE t DROP tenant",
      "ALTER TABLE t ALTER tenant TYPE text",
      "ALTER TABLE t ALTER tenant TYPE plan USING NULL",
      "ALTER TYPE plan RENAME VALUE 'free' TO 'paid'"
    ]
    for (const migration of migrations) {
      yield* run("DROP TABLE IF EXISTS t; CREATE TABLE t (id integer PRIMARY KEY, tenant plan)")
      const { health } = yield* partition(run, { columns: ["id"] })
      yield* run(migration)
      expect(yield* health, migration).toBe("Altered")
    }
  })
)
