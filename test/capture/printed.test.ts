// The manual prints the triggers for a database administrator to approve, so they have to be the real ones.
import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { ROOT } from "../support/processes.js"
import { capture, KINDS, testOn } from "./captured.js"

const TABLE = "CREATE TABLE item (id INTEGER PRIMARY KEY, name TEXT UNIQUE)"
const INSTALLED = {
  SQLite: "SELECT sql || ';' AS sql FROM sqlite_master WHERE type = 'trigger' AND tbl_name = 'item' ORDER BY rowid",
  PostgreSQL: `SELECT unnest(ARRAY[rtrim(pg_get_functiondef(tgfoid), E'\\n'), pg_get_triggerdef(oid)]) || ';' AS sql
    FROM (SELECT * FROM pg_trigger WHERE tgrelid = 'item'::regclass ORDER BY tgname) AS triggers`
}

/** Takes out what differs for each capture, and the manual's own line breaks. */
const comparable = (sql: string) =>
  sql.replaceAll(/_[0-9a-f]{12}/g, "_ID").replaceAll(/\d+::oid/g, "OID").replaceAll(
    /\b(?!10000[01]\b)\d{4,}\b/g,
    "LAYOUT"
  )
    .replaceAll(/\s+/g, "")

for (const [index, kind] of KINDS.toReversed().entries()) {
  testOn(kind)(
    "the manual prints the triggers that are installed",
    Effect.fnUntraced(function*(run) {
      yield* Effect.zipRight(run(TABLE), capture("item"))
      const installed = (yield* run(INSTALLED[kind])).map(({ sql }) => sql).join("\n\n")
      const manual = readFileSync(join(ROOT, "docs/triggers.md"), "utf8")
      const printed = Array.from(manual.matchAll(/```sql\n(.*?)```/gs), ([, sql = ""]) => sql)
      expect(comparable(printed[index] ?? ""), installed).toBe(comparable(installed))
    })
  )
}
