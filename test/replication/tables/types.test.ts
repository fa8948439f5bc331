import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { testOn } from "../../capture/captured.js"
import { messageOf } from "../columns/copies.js"
import { captureAll, newTablesCopy } from "./tableCopies.js"

testOn("PostgreSQL")(
  "compares numbers and times in SQLite as the source does",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TABLE t (at timestamptz, price numeric(5,2), wide numeric, PRIMARY KEY (at, price));
    INSERT INTO t VALUES ('2020-01-01 10:00:00.5+00', 9.5, 9.50), ('2020-01-01 12:00+02', 10, 10),
      ('2020-01-01 10:00:00.25+00', 100.01, 12345678901234567890.123)`)
    yield* captureAll()
    const copy = yield* newTablesCopy("SQLite")
    yield* copy.catchUp()
    expect(yield* copy.rows("SELECT price FROM t ORDER BY at")).toBe("10 100.01 9.5")
    expect(yield* copy.rows("SELECT count(*) FROM t WHERE price >= 10 AND at < '2020-01-01 10:00:01'")).toBe("2")
    expect(yield* copy.rows("SELECT wide FROM t ORDER BY wide")).toBe("9.5 10 12345678901234567890.123")
    expect(copy.warnings).toEqual([expect.stringContaining(`"wide"`)])
    yield* run("DELETE FROM t WHERE price = 9.5; UPDATE t SET wide = 'NaN', price = 'NaN' WHERE price = 10")
    expect(yield* copy.catchUp()).toBe(0)
    expect(yield* copy.rows("SELECT price, wide FROM t ORDER BY at")).toBe("NaN:NaN 100.01:12345678901234567890.123")
    expect(yield* copy.verify()).toEqual([])
  })
)

testOn("SQLite")(
  "widens a column of PostgreSQL for what SQLite has put in it",
  Effect.fnUntraced(function*(run) {
    yield* run(
      `CREATE TABLE t (id INTEGER PRIMARY KEY, total NUMERIC(10,2), at DATETIME, name NVARCHAR(2), n INTEGER, j JSON);
    INSERT INTO t VALUES (1, 1.98, '2009-01-01 00:00:00', 'long', 1, '"a"'), (2, 10, '2009-01-02T10:00', 'b', 2, NULL)`
    )
    yield* captureAll()
    const copy = yield* newTablesCopy("PostgreSQL")
    yield* copy.catchUp()
    expect(yield* copy.rows("SELECT sum(total), (max(at) - min(at))::text FROM t")).toBe("11.98:1 day 10:00:00")
    expect(copy.warnings).toEqual([])

    yield* run("UPDATE t SET n = 2.5, total = 0.125 WHERE id = 2")
    expect(yield* copy.catchUp()).toBe(0)
    expect(yield* copy.rows("SELECT sum(n) AS n, sum(total) FROM t")).toBe("3.5:2.105")
    expect(copy.warnings).toEqual([expect.stringContaining("widened to numeric")])

    yield* run("INSERT INTO t VALUES (3, 'free', '2009-02-30', x'00ff', 3, 'no json')")
    expect(yield* copy.catchUp()).toBe(1)
    expect(yield* copy.rows("SELECT total, at, encode(name, 'hex'), j FROM t ORDER BY id")).toBe(
      `1.98:2009-01-01 00:00:00:6c6f6e67:"a" 0.125:2009-01-02T10:00:62: free:2009-02-30:00ff:no json`
    )
    expect(copy.warnings).toHaveLength(5)
    expect(yield* copy.verify()).toEqual([])
    expect(yield* copy.catchUp()).toBe(0)
  })
)

testOn("PostgreSQL")(
  "keeps enums and lengths between PostgreSQLs",
  Effect.fnUntraced(function*(run) {
    yield* run(`CREATE TYPE "Size" AS ENUM ('small', 'large');
    CREATE TABLE t (id int PRIMARY KEY, size "Size", sizes "Size"[], code char(3), price numeric(5,2));
    INSERT INTO t VALUES (1, 'large', '{small}', 'a', 1), (2, 'small', NULL, 'b', 2)`)
    yield* captureAll()
    const copy = yield* newTablesCopy("PostgreSQL")
    yield* copy.catchUp()
    yield* run(`ALTER TYPE "Size" ADD VALUE 'it''s' BEFORE 'large'`)
    yield* run("INSERT INTO t VALUES (3, 'it''s', '{large}', 'c', 3)")
    expect(yield* copy.reach("SELECT id FROM t ORDER BY size", "2 3 1")).toBe(0)
    expect(yield* copy.rows("SELECT pg_typeof(sizes)::text, code, price FROM t WHERE id = 1")).toBe(`"Size"[]:a  :1.00`)
    expect(copy.warnings).toEqual([])
  })
)

testOn("SQLite")(
  "is strict about a column of the user's unless told otherwise",
  Effect.fnUntraced(function*(run) {
    yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY, price REAL); INSERT INTO t VALUES (1, 1.255)")
    yield* captureAll()
    const copy = yield* newTablesCopy("PostgreSQL", "CREATE TABLE t (id bigint PRIMARY KEY, price numeric(5,2))")
    expect(yield* messageOf(copy.catchUp())).toContain("changes values")
    yield* copy.catchUp({ strict: false })
    expect(copy.warnings).toEqual([expect.stringContaining("changes values")])
  })
)
