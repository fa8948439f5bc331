import type { TableColumn } from "../../database/catalog.js"
import { quoteName } from "../../database/names.js"
import { type ChosenColumns, filterOf } from "../internal/capturedRows.js"
import type { CaptureDefinition } from "../internal/CaptureSource.js"
import { mentionedIn } from "../internal/sqlText.js"

// REPLACE removes rows without firing a delete trigger. So before each write, the keys of the rows that it may remove
// are noted, and after it those that are gone are recorded. Rows are read from the table and not from NEW, because
// another trigger may have changed them again.

/** A note that no write has settled, as after INSERT OR IGNORE, is kept this long in case an outer write needs it. */
const NOTES_KEPT = 16

/** The names of a capture's objects. The triggers' start with `trigger`. */
export const sqliteNames = (id: string) => ({
  pending: `datareplication_pending_${id}`,
  notes: `datareplication_notes_${id}`,
  trigger: `datareplication_capture_${id}`
})

/** The columns `c0`, `c1` and so on, which hold values as they are. */
export const slotsFor = (columns: ReadonlyArray<unknown>): Array<string> => columns.map((_, index) => `c${index}`)

/** A unique index. A term is a column's name or an expression. */
export interface UniqueIndex {
  readonly terms: ReadonlyArray<{ readonly column?: string; readonly expression?: string; readonly collation: string }>
  readonly where?: string | undefined
}

const isSame = (a: string, b: string) => `${a} IS ${b} COLLATE BINARY AND typeof(${a}) = typeof(${b})`

/** The statements that create a capture's tables and triggers. */
export const sqliteObjects = (
  id: string,
  definition: CaptureDefinition,
  all: ReadonlyArray<TableColumn>,
  { columns, key }: ChosenColumns,
  indexes: ReadonlyArray<UniqueIndex>
): ReadonlyArray<string> => {
  const { notes, pending, trigger } = sqliteNames(id)
  const table = quoteName(definition.table)
  const filter = filterOf(definition)
  const of = (row: string, list: ReadonlyArray<{ readonly name: string }>) =>
    list.map(({ name }) => `${row}.${quoteName(name)}`)
  const pairs = (left: ReadonlyArray<string>, right: ReadonlyArray<string>, test: typeof isSame) =>
    left.map((each, index) => test(each, right[index]!)).join(" AND ")
  const noted = slotsFor(key).map((slot) => `${notes}.${slot}`)
  const keySlots = slotsFor(key).join(", ")
  // The first comparison can use the key's index, and the second tells "a" from "A".
  const hasKey = (values: ReadonlyArray<string>) =>
    pairs(of(table, key), values, (a, b) => `${a} IS ${b} AND ${isSame(a, b)}`)

  const collidesIn = ({ terms, where = "1" }: UniqueIndex) =>
    [
      `(${where})`,
      ...terms.map(({ collation, column, expression = "" }) => {
        const given = mentionedIn(expression, all).map(({ name }) => `NEW.${quoteName(name)} AS ${quoteName(name)}`)
          .join(", ")
        const [stored, written] = column === undefined
          ? [`(${expression})`, `(SELECT ${expression} FROM (SELECT ${given || "1"}))`]
          : [`${table}.${quoteName(column)}`, `NEW.${quoteName(column)}`]
        return `${stored} = ${written} COLLATE ${quoteName(collation)}`
      })
    ].join(" AND ")
  const note = (condition: string) =>
    `INSERT INTO ${notes} SELECT ${of(table, key).join(", ")} FROM ${table} WHERE ${condition} AND ${filter};`
  const noteOld = note(hasKey(of("OLD", key)))
  const noteCollisions = indexes.map((index) => note(collidesIn(index))).join("\n")

  const isGone = `NOT EXISTS (SELECT 1 FROM ${table} WHERE ${hasKey(noted)} AND ${filter})`
  const isNew = pairs(noted, of("NEW", key), isSame)
  const recordGone =
    `INSERT INTO ${pending} (is_gone, ${keySlots}) SELECT DISTINCT 1, ${keySlots} FROM ${notes} WHERE ${isGone};`
  const recordNew = (
    condition: string
  ) => `INSERT INTO ${pending} (is_gone, ${slotsFor(columns).join(", ")}) SELECT 0, ${
    of(table, columns).join(", ")
  } FROM ${table}
     WHERE ${hasKey(of("NEW", key))} AND ${filter} AND (${condition});`
  // A long chain of ANDs would pass SQLite's limit on the depth of an expression.
  const hasChanged = `0 IN (${
    columns.map((column) => isSame(of("OLD", [column])[0]!, of("NEW", [column])[0]!)).join(", ")
  })`
  const hasEntered = definition.where === undefined ? "0" : `NOT EXISTS (SELECT 1 FROM ${notes} WHERE ${isNew})`
  const settle = (condition: string) =>
    `DELETE FROM ${notes} WHERE (${condition}) OR rowid <= (SELECT max(rowid) FROM ${notes}) - ${
      NOTES_KEPT + indexes.length
    } OR ${isGone};`

  const bodies = {
    "BEFORE INSERT": noteCollisions,
    "BEFORE UPDATE": noteOld + noteCollisions,
    "BEFORE DELETE": noteOld,
    "AFTER INSERT": recordGone + recordNew("1") + settle(isNew),
    "AFTER UPDATE": recordGone + recordNew(`${hasChanged} OR ${hasEntered}`) + settle(isNew),
    "AFTER DELETE": recordGone + settle("0")
  }
  return [
    `CREATE TABLE ${pending} (id INTEGER PRIMARY KEY, is_gone, ${slotsFor(columns).join(", ")})`,
    `CREATE TABLE ${notes} (${keySlots})`,
    ...Object.entries(bodies).map(([when, body]) =>
      `CREATE TRIGGER ${trigger}_${when.toLowerCase().replace(" ", "_")} ${when} ON ${table} BEGIN ${body} END`
    )
  ]
}

/** How many triggers a capture has. */
export const SQLITE_TRIGGERS = 6
