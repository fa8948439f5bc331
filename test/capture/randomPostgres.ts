import { inject } from "vitest"
import type { Dice, Scenario } from "./randomSql.js"

const LEVELS = ["READ UNCOMMITTED", "READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"]
const NUMBERS = ["1", "2", "3", "4", "5", "6", "7", "8"]
const WORDS = ["'a'", "'A'", "'b'", "''", "'c,d'", `'"'`]
const VALUES = { id: NUMBERS, code: WORDS, tag: [...WORDS, "NULL"], n: [...NUMBERS, "NULL"] }
const NAMES = ["id", "code", "tag", "n"] as const
const FILTERS = ["n > 2", "tag = 'a' OR n < 5", "twice < 10", "id % 2 = 0"]

/** Triggers of the user's: when they fire, and what they do. */
const TRIGGERS = [
  ["AFTER INSERT", "UPDATE t SET tag = 'new' WHERE id = NEW.id"],
  ["AFTER UPDATE", "UPDATE t SET n = n + 1 WHERE id = NEW.id"],
  ["AFTER UPDATE", "UPDATE t SET n = OLD.n, tag = OLD.tag WHERE id = NEW.id AND NEW.n = 4"],
  ["AFTER UPDATE", "UPDATE t SET tag = 'next' WHERE id = NEW.id + 1"],
  ["AFTER INSERT OR UPDATE", "DELETE FROM t WHERE id = NEW.id AND n = 3"],
  ["AFTER DELETE", "INSERT INTO t (id, code, n) SELECT OLD.id, OLD.code, 5 WHERE OLD.n < 4"],
  ["BEFORE INSERT OR UPDATE", "NEW.tag := upper(NEW.tag)"],
  ["BEFORE INSERT", "DELETE FROM t WHERE id = NEW.id"],
  ["BEFORE UPDATE OR DELETE", "IF OLD.n = 6 THEN RETURN NULL; END IF"]
] as const

const writesOf = (dice: Dice) => {
  const value = (name: typeof NAMES[number]) => dice.pick(VALUES[name])
  const row = () => `(${NAMES.map(value).join(", ")})`
  const insert = `INSERT INTO t (${NAMES.join(", ")}) VALUES`
  const assignment = (name = dice.pick(NAMES)) => `${name} = ${value(name)}`
  const where = () => dice.pick([assignment("id"), assignment("id"), `n > ${value("id")}`, "true"])
  const merge = () => `MERGE INTO t USING (VALUES (${value("id")}), (9)) AS given(id) ON t.id = given.id
       WHEN MATCHED AND n > 4 THEN DELETE
       WHEN MATCHED THEN UPDATE SET n = 8 WHEN NOT MATCHED THEN INSERT (id, code, n) VALUES (given.id, 'a', 3)`
  return [
    () => `${insert} ${row()}`,
    () => `${insert} ${row()}`,
    () => `${insert} ${row()}, ${row()}`,
    () => `${insert} ${row()} ON CONFLICT ON CONSTRAINT key DO UPDATE SET ${assignment()}`,
    () => `UPDATE t SET ${assignment()} WHERE ${where()}`,
    () => `UPDATE t SET ${dice.pick(["id = 9 - id", "id = id % 8 + 1", "n = n % 8 + 1"])} WHERE ${where()}`,
    // Under a deferred key, the two rows have the same key for a while.
    (id = value("id")) =>
      `${insert} (${id}, 'a', 'twin', 7); DELETE FROM t WHERE id = ${id} AND tag ${dice.pick(["=", "<>"])} 'twin'`,
    () =>
      `WITH gone AS (DELETE FROM t WHERE ${where()} RETURNING *) INSERT INTO t SELECT id, code, 'moved', n FROM gone`,
    ...inject("postgres").version >= 15 ? [merge] : [],
    () => dice.oneIn(4) ? "TRUNCATE t" : `DELETE FROM t WHERE ${where()}`
  ]
}

/** A random table on PostgreSQL. */
export const postgresScenario = (dice: Dice): Scenario => {
  const key = dice.pick([["id"], ["id"], ["code", "id"]])
  const timing = dice.pick(["", "DEFERRABLE", "DEFERRABLE INITIALLY DEFERRED"])
  const isPartitioned = dice.oneIn(4)
  const isOrdinary = dice.oneIn(3)
  // A name that starts with a space sorts before ours.
  const trigger = (name: string, [when, action]: typeof TRIGGERS[number]) => [
    `CREATE OR REPLACE FUNCTION ${name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
       IF pg_trigger_depth() = 1 THEN ${action}; END IF; RETURN coalesce(NEW, OLD); END $$`,
    `CREATE TRIGGER "${dice.pick([" ", "z"])}${name}" ${when} ON t FOR EACH ROW EXECUTE FUNCTION ${name}()`
  ]
  const writes = writesOf(dice)
  let spare = "spare0"
  const migrations = [
    (step: number) => [`ALTER TABLE t ADD COLUMN added${step} ${dice.pick(["text", "integer DEFAULT 1"])}`],
    (step: number) => {
      const before = spare
      spare = `spare${step}`
      return [`ALTER TABLE t RENAME COLUMN ${before} TO ${spare}`]
    },
    () => [`ALTER TABLE t ALTER ${spare} TYPE ${dice.pick(["integer", "bigint", "text"])} USING ${spare}::integer + 1`],
    () => [`ALTER TABLE t ALTER tag TYPE ${dice.pick(["text", "varchar(20)", "text USING lower(tag)"])}`],
    (step: number) => isOrdinary ? ["VACUUM FULL t"] : trigger(`later${step}`, dice.pick(TRIGGERS))
  ]
  return {
    setUp: [
      `CREATE TABLE t (id integer, code text NOT NULL, tag text, n integer, spare0 integer,
         twice integer GENERATED ALWAYS AS (n * 2) STORED, CONSTRAINT key PRIMARY KEY (${key.join(", ")}) ${timing})
       ${isPartitioned ? "PARTITION BY RANGE (id)" : ""}`,
      ...isPartitioned
        ? ["CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (5)", "CREATE TABLE high PARTITION OF t DEFAULT"]
        : [],
      ...isOrdinary ? [] : dice.some(TRIGGERS, 4).flatMap((each, place) => trigger(`first${place}`, each))
    ],
    key,
    columns: dice.oneIn(3) ? ["tag", ...dice.some(["n", "twice"], 2)] : undefined,
    where: dice.oneIn(2) ? dice.pick(FILTERS) : undefined,
    tenantColumns: ["id", "code", "tag", "n", "twice"],
    isOrdinary,
    // The query fixes the snapshot, so that other transactions can commit between it and the first write.
    begin: () => `BEGIN ISOLATION LEVEL ${dice.pick(LEVELS)}; SELECT 1`,
    write: () => dice.pick(writes)(),
    migration: (step) => dice.pick(migrations)(step + 1)
  }
}
