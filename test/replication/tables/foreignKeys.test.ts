import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { KINDS, testOn } from "../../capture/captured.js"
import { eventually } from "../../support/data.js"
import { messageOf } from "../columns/copies.js"
import { captureAll, newTablesCopy } from "./tableCopies.js"

const family = (actions?: string) => `CREATE TABLE par (id INTEGER PRIMARY KEY, code TEXT NOT NULL UNIQUE);
  CREATE TABLE kid (id INTEGER PRIMARY KEY, code TEXT ${actions ? `REFERENCES par (code) ${actions}` : ""})`
const ROWS = "INSERT INTO par VALUES (1, 'a'), (2, 'b'); INSERT INTO kid VALUES (1, 'a'), (2, 'b')"
const KIDS = "SELECT * FROM kid ORDER BY id"
const SWAP = `UPDATE par SET code = 'x' WHERE code = 'a'; UPDATE par SET code = 'a' WHERE code = 'b';
  UPDATE par SET code = 'b' WHERE code = 'x'`
const FOLLOWS = "ON UPDATE CASCADE ON DELETE CASCADE"

/** A source with its rows, and a copy of it whose tables have been made beforehand. */
const start = Effect.fnUntraced(
  function*<E, R>(run: (sql: string) => Effect.Effect<unknown, E, R>, kind: string, source: string, own?: string) {
    yield* run(source)
    yield* captureAll()
    const copy = yield* newTablesCopy(kind, own)
    yield* copy.catchUp()
    /** Copies one transaction, without a reload. */
    const follow = Effect.fnUntraced(function*(statements: string) {
      yield* run(`BEGIN; ${statements}; COMMIT`)
      expect(yield* copy.catchUp()).toBe(0)
    })
    return { ...copy, follow }
  }
)

for (const kind of KINDS) {
  const test = testOn(kind)

  for (const actions of ["ON DELETE CASCADE", "ON DELETE SET NULL", FOLLOWS]) {
    test(
      `keeps the children of a parent that is replaced, under ${actions} in ${kind}`,
      Effect.fnUntraced(function*(run) {
        const copy = yield* start(run, kind, `${family()}; ${ROWS}`, family(actions))
        yield* copy.follow("UPDATE par SET id = 10 WHERE id = 1")
        expect(yield* copy.rows(KIDS)).toBe("1:a 2:b")
        yield* copy.follow("DELETE FROM par WHERE id = 2; INSERT INTO par VALUES (20, 'b')")
        expect(yield* copy.rows(KIDS)).toBe("1:a 2:b")
        yield* copy.follow(SWAP)
        expect(yield* copy.rows(KIDS)).toBe("1:a 2:b")

        yield* run("DELETE FROM par WHERE code = 'a'")
        expect(yield* messageOf(copy.catchUp())).toContain(
          `"kid" has a foreign key that deletes or changes the row "1"`
        )
        expect(yield* copy.rows(KIDS)).toBe("1:a 2:b")
      })
    )
  }

  test(
    `follows cascades that the source has too, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const copy = yield* start(run, kind, `${family(FOLLOWS)}; ${ROWS}`, family(FOLLOWS))
      yield* copy.follow(`UPDATE kid SET code = NULL WHERE id = 1; UPDATE kid SET code = 'a' WHERE id = 1; ${SWAP}`)
      expect(yield* copy.rows(KIDS)).toBe("1:b 2:a")
      yield* copy.follow("DELETE FROM par WHERE code = 'a'")
      expect(yield* copy.rows(KIDS)).toBe("1:b")
      expect(yield* copy.catchUp()).toBe(0)
    })
  )

  test(
    `sees a cascade that runs through a table of the user's, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const own = `CREATE TABLE par (id INTEGER PRIMARY KEY, code TEXT NOT NULL UNIQUE);
        CREATE TABLE mine (code TEXT PRIMARY KEY, par INTEGER REFERENCES par ON DELETE CASCADE);
        CREATE TABLE kid (id INTEGER PRIMARY KEY, code TEXT REFERENCES mine ON DELETE CASCADE);
        INSERT INTO mine VALUES ('a', NULL), ('b', NULL)`
      const copy = yield* start(run, kind, `${family()}; ${ROWS}`, own)
      yield* copy.run("UPDATE mine SET par = 2 WHERE code = 'b'")
      yield* run("DELETE FROM par WHERE id = 2")
      expect(yield* messageOf(copy.catchUp())).toContain(`deletes or changes the row "2"`)
    })
  )

  test(
    `gives rows their new keys in place, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const copy = yield* start(
        run,
        kind,
        "CREATE TABLE u (id INTEGER PRIMARY KEY); INSERT INTO u VALUES (1), (2), (3)"
      )
      yield* copy.run(`ALTER TABLE u ADD COLUMN note TEXT; UPDATE u SET note = 'n' || id;
        CREATE TABLE mine (was INTEGER, u BIGINT REFERENCES u ${FOLLOWS}); INSERT INTO mine SELECT id, id FROM u`)
      const mine = copy.rows("SELECT was, id, note FROM u LEFT JOIN mine ON mine.u = id ORDER BY id")
      const moves = (...pairs: ReadonlyArray<readonly [number, number]>) =>
        pairs.map(([from, to]) => `UPDATE u SET id = ${to} WHERE id = ${from}`).join("; ")
      yield* copy.follow(moves([3, 9], [9, 4], [2, 3]))
      expect(yield* mine).toBe("1:1:n1 2:3:n2 3:4:n3")
      yield* copy.follow(moves([1, 9], [3, 1], [4, 3], [9, 4]))
      expect(yield* mine).toBe("2:1:n2 3:3:n3 1:4:n1")
      yield* copy.follow(`DELETE FROM u WHERE id = 1; ${moves([3, 1])}; INSERT INTO u VALUES (3)`)
      expect(yield* mine).toBe("3:1:n3 :3: 1:4:n1")
      expect(yield* copy.catchUp()).toBe(0)
    })
  )

  test(
    `follows keys that are made of their parent's, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const tables = `CREATE TABLE o (id INTEGER PRIMARY KEY);
        CREATE TABLE line (o INTEGER REFERENCES o ${FOLLOWS}, n INTEGER, v TEXT, PRIMARY KEY (o, n))`
      const rows = "INSERT INTO o VALUES (1), (2); INSERT INTO line VALUES (1, 1, 'p'), (1, 2, 'q'), (2, 1, 'r')"
      const copy = yield* start(run, kind, `${tables}; ${rows}`, tables)
      yield* copy.run("ALTER TABLE line ADD COLUMN note TEXT; UPDATE line SET note = v")
      const lines = copy.rows("SELECT * FROM line ORDER BY o, n")
      yield* copy.follow(
        "UPDATE o SET id = 9 WHERE id = 1; UPDATE o SET id = 1 WHERE id = 2; UPDATE o SET id = 2 WHERE id = 9"
      )
      expect(yield* lines).toBe("1:1:r:r 2:1:p:p 2:2:q:q")
      yield* copy.follow("DELETE FROM line WHERE n = 2; UPDATE o SET id = 5 WHERE id = 2")
      expect(yield* lines).toBe("1:1:r:r 5:1:p:p")
    })
  )

  test(
    `deletes a circle under ON DELETE RESTRICT, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const tables = (toB: string, toA: string) =>
        `CREATE TABLE a (id INTEGER PRIMARY KEY, b INTEGER ${toB}); CREATE TABLE b (id INTEGER PRIMARY KEY, a INTEGER ${toA})`
      const toA = "REFERENCES a ON DELETE RESTRICT"
      const toB = "REFERENCES b ON DELETE RESTRICT"
      const own = kind === "SQLite" ? tables(toB, toA) : `${tables("", toA)}; ALTER TABLE a ADD FOREIGN KEY (b) ${toB}`
      const rows = "INSERT INTO a VALUES (1, 1), (2, 2); INSERT INTO b VALUES (1, 1), (2, 2)"
      const copy = yield* start(run, kind, `${tables("", "")}; ${rows}`, own)
      yield* copy.follow("DELETE FROM a WHERE id = 1; DELETE FROM b WHERE id = 1")
      expect(yield* copy.rows("SELECT a.b, b.a FROM a, b")).toBe("2:2")
      expect(yield* copy.catchUp()).toBe(0)
    })
  )

  test(
    `says what to do when a referenced column is renamed, in ${kind}`,
    Effect.fnUntraced(function*(run) {
      const copy = yield* start(run, kind, `${family()}; ${ROWS}`)
      yield* copy.run("CREATE TABLE mine (code TEXT REFERENCES par (code)); INSERT INTO mine VALUES ('a')")
      yield* run("ALTER TABLE par RENAME COLUMN code TO label")
      yield* captureAll()
      yield* eventually(Effect.isFailure(copy.catchUp()))
      expect(yield* messageOf(copy.catchUp())).toContain(`renamed or dropped the column "code"; drop that foreign key`)
      yield* copy.run("DROP TABLE mine")
      yield* copy.reach("SELECT label FROM par ORDER BY id", "a b")
    })
  )
}
