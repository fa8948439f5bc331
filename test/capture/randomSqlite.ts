import type { Dice, Scenario } from "./randomSql.js"

const CLAUSES = ["", "OR REPLACE", "OR REPLACE", "OR REPLACE", "OR IGNORE", "OR FAIL", "OR ABORT", "OR ROLLBACK"]
const ON_CONFLICT = ["", "", "ON CONFLICT REPLACE", "ON CONFLICT IGNORE", "ON CONFLICT FAIL"]
const NUMBERS = ["1", "2", "3", "4", "5", "6", "'2'", "3.0"]
const WORDS = ["'a'", "'A'", "'b'", "'B'", "'c'", "'d'", "'a '", "7"]

/** Few values, so that rows collide, and some that the column's affinity changes. */
const VALUES = {
  id: NUMBERS,
  code: WORDS,
  tag: [...WORDS, "NULL"],
  n: [...NUMBERS, "NULL"],
  price: ["1", "2.0", "2.5", "'3'", "0.1", "'free'", "1e15", "NULL"],
  loose: ["1", "1.0", "'1'", "2", "2.5", "'x'", "NULL"]
}
const NAMES = ["id", "code", "tag", "n", "price", "loose"] as const

const KEYS = [
  { key: ["id"], id: "INTEGER", terms: "id" },
  { key: ["id"], id: "INT NOT NULL", terms: "id" },
  { key: ["code"], id: "INTEGER", terms: "code" },
  { key: ["code"], id: "INTEGER", terms: "code COLLATE NOCASE" },
  { key: ["code", "id"], id: "INTEGER NOT NULL", terms: "code COLLATE RTRIM, id DESC" }
]
const INDEXES = [
  "(tag)",
  "(tag COLLATE NOCASE, n)",
  "(n)",
  "(price)",
  "(loose)",
  "(tag) WHERE n > 2",
  "(n) WHERE price > '1'",
  "(lower(tag))",
  "(n % 3, loose)",
  "(price || '')",
  "(n > '2', tag)",
  "(tag = 7, price < '2', n)",
  "(twice)"
]
const FILTERS = ["n > 2", "n > '2'", "tag = 'a' OR price >= 2", "twice < 8", "id % 2 = 0", "loose IS NOT NULL"]

/** Triggers of the user's, without their names. */
const TRIGGERS = [
  "AFTER INSERT ON t BEGIN UPDATE t SET price = 9 WHERE id = NEW.id; END",
  "AFTER UPDATE OF n ON t BEGIN UPDATE t SET loose = NEW.n WHERE code = NEW.code; END",
  "AFTER UPDATE OF tag ON t WHEN NEW.n = 3 BEGIN DELETE FROM t WHERE id = NEW.id; END",
  "AFTER DELETE ON t WHEN OLD.n = 2 BEGIN INSERT INTO t (id, code, n) VALUES (OLD.id, OLD.code, 5); END",
  "AFTER INSERT ON t WHEN NEW.n = 4 BEGIN SELECT RAISE(IGNORE); END",
  "AFTER UPDATE ON t WHEN NEW.n = 5 BEGIN SELECT RAISE(FAIL, 'refused'); END",
  "AFTER DELETE ON t WHEN OLD.n = 6 BEGIN SELECT RAISE(FAIL, 'refused'); END",
  "BEFORE INSERT ON t WHEN NEW.n = 6 BEGIN SELECT RAISE(IGNORE); END",
  "BEFORE UPDATE ON t WHEN NEW.n = 1 BEGIN SELECT RAISE(IGNORE); END",
  "BEFORE DELETE ON t WHEN OLD.n = 3 BEGIN SELECT RAISE(IGNORE); END",
  "BEFORE DELETE ON t WHEN OLD.n = 4 BEGIN SELECT RAISE(FAIL, 'refused'); END",
  "BEFORE INSERT ON t BEGIN UPDATE t SET tag = NEW.tag WHERE id = NEW.id + 1; END",
  "BEFORE UPDATE OF n ON t BEGIN UPDATE t SET tag = NEW.tag WHERE id = OLD.id + 1 AND id <> NEW.id; END"
]

const writesOf = (dice: Dice) => {
  const value = (name: typeof NAMES[number]) => dice.pick(VALUES[name])
  const row = () => `(${NAMES.map(value).join(", ")})`
  const into = `INTO t (${NAMES.join(", ")}) VALUES`
  const assignment = (name = dice.pick(NAMES)) => `${name} = ${value(name)}`
  const where = () => dice.pick([assignment("id"), assignment("code"), `n > ${value("id")}`, "true"])
  return [
    () => `INSERT ${dice.pick(CLAUSES)} ${into} ${row()}`,
    () => `INSERT ${dice.pick(CLAUSES)} ${into} ${row()}, ${row()}, ${row()}`,
    () => `INSERT ${dice.pick(CLAUSES)} INTO t (id, code) VALUES (${value("id")}, ${value("code")})`,
    () => `INSERT ${into} ${row()} ON CONFLICT DO UPDATE SET ${assignment()}`,
    () => `INSERT ${into} ${row()}, ${row()} ON CONFLICT DO NOTHING`,
    () => `UPDATE ${dice.pick(CLAUSES)} t SET ${assignment()} WHERE ${where()}`,
    () => `UPDATE ${dice.pick(CLAUSES)} t SET ${assignment()}, ${assignment()} WHERE ${where()}`,
    () => `UPDATE ${dice.pick(CLAUSES)} t SET ${dice.pick(["id = id % 6 + 1", "n = n + 1"])} WHERE ${where()}`,
    () => dice.oneIn(6) ? "DELETE FROM t" : `DELETE FROM t WHERE ${where()}`
  ]
}

/** A random table on SQLite. */
export const sqliteScenario = (dice: Dice): Scenario => {
  const { id, key, terms } = dice.pick(KEYS)
  const hasRowId = !dice.oneIn(3)
  const definition = `(id ${id}, code TEXT NOT NULL,
    tag TEXT ${dice.pick(["", "COLLATE NOCASE", "NOT NULL DEFAULT 'a'", `UNIQUE ${dice.pick(ON_CONFLICT)}`])},
    n INTEGER ${dice.pick(["", "", "NOT NULL DEFAULT 3", "NOT NULL ON CONFLICT REPLACE DEFAULT '4'"])},
    price REAL ${dice.pick(["", "DEFAULT 2", "NOT NULL DEFAULT 2"])}, loose, spare0 TEXT DEFAULT 5,
    twice ${dice.pick(["INTEGER", "REAL", ""])} AS (n * 2) ${dice.pick(["VIRTUAL", "STORED"])},
    PRIMARY KEY (${terms}) ${dice.pick(ON_CONFLICT)}) ${hasRowId ? "" : "WITHOUT ROWID"}`
  const isOrdinary = dice.oneIn(2)
  const trigger = (name: string, body: string) => `CREATE TRIGGER "${dice.pick(["!", "z"])}${name}" ${body}`
  const attached = [
    ...dice.some(INDEXES, 6).map((index, place) => `CREATE UNIQUE INDEX i${place} ON t ${index}`),
    ...isOrdinary ? [] : dice.some(TRIGGERS, 4).map((body, place) => trigger(`first${place}`, body))
  ]
  const writes = writesOf(dice)
  if (hasRowId) {
    writes.push(() => `UPDATE OR REPLACE t SET rowid = ${dice.pick(NUMBERS)} WHERE n = ${dice.pick(NUMBERS)}`)
  }
  let spare = "spare0"
  const migrations = [
    (step: number) => [`ALTER TABLE t ADD COLUMN added${step} ${dice.pick(["TEXT", "REAL DEFAULT 1", "DEFAULT 'x'"])}`],
    (step: number) => {
      const before = spare
      spare = `spare${step}`
      return [`ALTER TABLE t RENAME COLUMN ${before} TO ${spare}`]
    },
    (step: number) => [`CREATE UNIQUE INDEX later${step} ON t ${dice.pick(INDEXES)}`],
    (step: number) => isOrdinary ? ["VACUUM"] : [trigger(`later${step}`, dice.pick(TRIGGERS))],
    () => {
      spare = "spare0"
      return [
        `CREATE TABLE rebuilt ${definition.replace("spare0 TEXT", `spare0 ${dice.pick(["TEXT", "INTEGER"])}`)}`,
        `INSERT INTO rebuilt (${NAMES.join(", ")}) SELECT ${NAMES.join(", ")} FROM t WHERE id IS NOT 1`,
        "DROP TABLE t",
        "ALTER TABLE rebuilt RENAME TO t",
        ...attached
      ]
    }
  ]
  return {
    setUp: [`PRAGMA recursive_triggers = ${isOrdinary && dice.oneIn(3)}`, `CREATE TABLE t ${definition}`, ...attached],
    key,
    columns: dice.oneIn(3) ? ["loose", ...dice.some(["tag", "n", "price", "twice"], 2)] : undefined,
    where: dice.oneIn(2) ? dice.pick(FILTERS) : undefined,
    tenantColumns: ["id", "code", "tag", "n", ...definition.includes("twice INTEGER") ? ["twice"] : []],
    isOrdinary,
    begin: () => "BEGIN IMMEDIATE",
    write: () => dice.pick(writes)(),
    migration: (step) => dice.pick(migrations)(step + 1)
  }
}
