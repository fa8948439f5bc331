// The triggers that record a table's changes. They decide nothing (carry/settle.ts).
//
// REPLACE removes rows without firing a trigger. So before each write, the keys of the rows that it collides with are
// recorded as doubts, and the carrier finds out whether they are gone.
//
// A filter is tested on the table and not on OLD or NEW, whose values have no column affinity. So whether a row was
// inside it is recorded before the write, and whether it is inside afterwards.
//
// In a partitioned table, a key is recorded with its tenant, and a row without a tenant is not recorded.

import { quoteName } from "../../database/names.js"
import type { FittedTable } from "../internal/Capture.js"
import { gapLayoutOf } from "../internal/CaptureDialect.js"
import { recordedColumnsOf, recordedKeyOf } from "../internal/capturedRows.js"
import { mentionedIn } from "../internal/sqlText.js"
import type { SqliteColumn, SqliteTable, UniqueIndex } from "./sqliteCatalog.js"
import { newValueOf } from "./sqliteExpressions.js"
import { slotsFor, triggerPrefix } from "./sqliteNames.js"

/**
 * What a pending row says. `moved` deletes the old key of the row that comes next, and `left` that of a row which has
 * gone to another tenant or to none. `outside` is only for the next trigger: the row was not inside the filter.
 */
export type PendingKind = "put" | "delete" | "moved" | "left" | "doubt" | "outside"

type Named = ReadonlyArray<{ readonly name: string }>

/** Columns of a row, as SQL. */
export const valuesOf = (row: string, columns: Named): Array<string> =>
  columns.map(({ name }) => `${row}.${quoteName(name)}`)

/** The condition that two lists have the same values. A chain of ANDs would pass SQLite's limit on an expression's depth. */
export const areSame = (left: ReadonlyArray<string>, right: ReadonlyArray<string>): string => {
  // The plus keeps a column's affinity from changing the other value.
  const tests = left.map((a, index) =>
    `+${a} IS +${right[index]} COLLATE BINARY AND typeof(${a}) = typeof(${right[index]})`
  )
  return tests.length === 1 ? `(${tests[0]})` : `0 NOT IN (${tests.join(", ")})`
}

/** The condition that a row has a tenant, if its table is partitioned. The plus keeps the planner off that column's index. */
const hasTenant = (row: string, { tenantColumn }: FittedTable) =>
  tenantColumn && `+${row}.${quoteName(tenantColumn.name)} IS NOT NULL`

const allOf = (tests: ReadonlyArray<string | undefined>) => tests.filter(Boolean).join(" AND ")

const onlyIf = (...tests: ReadonlyArray<string | undefined>) => tests.some(Boolean) ? ` WHERE ${allOf(tests)}` : ""

/** The condition that the table's row is captured. */
export const isRowCaptured = (table: FittedTable): string =>
  allOf([table.filter, hasTenant(quoteName(table.table), table)]) || "1"

/** The condition that the key's index finds the table's row for a recorded key, whatever its tenant. */
export const hasEqualKey = ({ keyTerms, table }: FittedTable, values: ReadonlyArray<string>): string =>
  valuesOf(quoteName(table), keyTerms)
    .map((stored, index) => `${stored} IS ${values[index]} ${keyTerms[index]!.collate}`)
    .join(" AND ")

/** The condition that the table's row has a recorded key. The first part uses its index, and the second tells "a" from "A". */
export const hasKey = (table: FittedTable, values: ReadonlyArray<string>): string => {
  const stored = valuesOf(quoteName(table.table), recordedKeyOf(table))
  return `${hasEqualKey(table, values)} AND ${areSame(stored, values)}`
}

/** Where NULL is not allowed, REPLACE writes the default instead, after the BEFORE triggers. */
const valueToBe = ({ name, replacesNullBy }: SqliteColumn) =>
  replacesNullBy === undefined ? `NEW.${quoteName(name)}` : `coalesce(NEW.${quoteName(name)}, ${replacesNullBy})`

/** The condition that the table's row collides with the new one in an index. */
const collidesIn = (table: string, all: ReadonlyArray<SqliteColumn>, { terms, where }: UniqueIndex) => {
  const tests = terms.map(({ collate, column, expression = "" }) => {
    if (column !== undefined) {
      const found = all.find(({ name }) => name === column)
      return `${table}.${quoteName(column)} = ${found ? valueToBe(found) : `NEW.${column}`} ${collate}`
    }
    return `(${expression}) = ${newValueOf(expression, where, all).sql} ${collate}`
  })
  return [...where === undefined ? [] : [`(${where})`], ...tests].join(" AND ")
}

/** The columns whose values decide what a row collides with. */
const indexedColumns = ({ columns, indexes }: SqliteTable) => {
  const sql = indexes.flatMap(({ terms, where }) => [where, ...terms.map(({ expression }) => expression)]).join(" ")
  const named = new Set(indexes.flatMap(({ terms }) => terms.map(({ column }) => column)))
  const mentioned = mentionedIn(sql, columns)
  return columns.filter((column) => named.has(column.name) || mentioned.includes(column))
}

/** The conditions on NEW under which a trigger cannot tell what it collides with, so that the table has to be compared. */
const unsureOfCollisions = ({ columns, indexes }: SqliteTable, readsGenerated: boolean) => {
  const values = indexes.flatMap(({ terms, where }) =>
    terms.flatMap(({ expression }) => expression === undefined ? [] : newValueOf(expression, where, columns))
  )
  // NEW's generated columns know nothing of a default that replaces NULL.
  const replaced = readsGenerated ? columns.filter(({ replacesNullBy }) => replacesNullBy !== undefined) : []
  return [
    ...new Set([
      ...valuesOf("NEW", replaced).map((value) => `${value} IS NULL`),
      ...values.flatMap(({ unsureIf }) => unsureIf)
    ])
  ]
}

/** The statements that create a table's triggers. */
export const triggerStatements = (fitted: FittedTable, found: SqliteTable, pending: string): ReadonlyArray<string> => {
  const { filter, keyTerms, layout, tenantColumn } = fitted
  const columns = recordedColumnsOf(fitted)
  const keyColumns = recordedKeyOf(fitted)
  const tenant = found.columns.filter(({ name }) => name === tenantColumn?.name)
  const table = quoteName(fitted.table)
  const oldKey = valuesOf("OLD", keyColumns)
  const newKey = valuesOf("NEW", keyColumns)
  const storedKey = valuesOf(table, keyColumns)
  const insert = (kind: string, values: ReadonlyArray<string>, rest: string) =>
    `INSERT INTO ${pending} (layout, kind, ${slotsFor(values).join(", ")}) SELECT ${layout}, ${kind}, ${
      values.join(", ")
    }${rest};`
  const record = (kind: PendingKind, values: ReadonlyArray<string>, rest: string) => insert(`'${kind}'`, values, rest)
  const isUnchanged = (some: Named) => areSame(valuesOf("OLD", some), valuesOf("NEW", some))
  const isInside = (key: ReadonlyArray<string>) =>
    `EXISTS (SELECT 1 FROM ${table} WHERE ${hasKey(fitted, key)} AND ${isRowCaptured(fitted)})`

  // A row with the very key that is written needs no doubt, unless the new row may be outside the filter or in
  // another tenant.
  const doubtsOwnKey = filter !== undefined || keyColumns.length > keyTerms.length
  const indexes = found.indexes.filter(({ isPrimary }) => !(isPrimary && found.isKeyRowId) || doubtsOwnKey)
  const doubts = (ownKey: ReadonlyArray<string> | undefined) =>
    indexes.map((index) => {
      const isAnother = ownKey && `NOT ${areSame(storedKey, ownKey)}`
      const tests = [collidesIn(table, found.columns, index), filter, hasTenant(table, fitted), isAnother]
      return record("doubt", storedKey, ` FROM ${table}${onlyIf(...tests)}`)
    })

  const indexed = indexedColumns(found)
  const filtered = filter === undefined ? [] : [...mentionedIn(filter, found.columns), ...tenant]
  const readsGenerated = [...indexed, ...filtered].some(({ isGenerated }) => isGenerated)
  const unsure = unsureOfCollisions(found, readsGenerated)
  const prelude = [
    // A BEFORE trigger's generated columns are worked out from only those columns that it names.
    ...readsGenerated ? [`SELECT ${valuesOf("NEW", found.columns).join(", ")};`] : [],
    ...unsure.length > 0
      ? [`INSERT INTO ${pending} (layout) SELECT ${gapLayoutOf(fitted)} WHERE 1 IN (${unsure.join(", ")});`]
      : []
  ]
  const deciding = [...indexed, ...filtered].map(({ name }) => quoteName(name))
  const beforeUpdate = readsGenerated
    ? "BEFORE UPDATE"
    : `BEFORE UPDATE OF ${[...new Set([...deciding, "rowid", "_rowid_", "oid"])].join(", ")}`

  const trigger = (name: string, when: string, statements: ReadonlyArray<string>) =>
    `CREATE TRIGGER ${triggerPrefix(fitted.id)}${name} ${when} ON ${table} BEGIN\n  ${
      statements.join("\n  ") || "SELECT 1;"
    }\nEND`
  const row = valuesOf("NEW", columns)
  // A BEFORE trigger of the user's runs after our doubts, and may move a row into the way of a REPLACE. If that changes
  // no captured column, nothing else would have the carrier look at the row.
  const unseen = indexed.filter(({ name }) => !columns.some((column) => column.name === name))
  const isNewCaptured = filter === undefined ? hasTenant("NEW", fitted) ?? "1" : isInside(newKey)
  const doubtIfMoved = unseen.length === 0
    ? []
    : [record("doubt", newKey, onlyIf(`NOT ${isUnchanged(unseen)}`, isNewCaptured))]

  if (filter === undefined) {
    const hadTenant = hasTenant("OLD", fitted)
    const getsTenant = hasTenant("NEW", fitted)
    const oldKeyKind = tenantColumn ? `CASE WHEN ${isUnchanged(tenant)} THEN 'moved' ELSE 'left' END` : "'moved'"
    // A BEFORE trigger cannot be sure of a generated value.
    const keyToBe = tenant.some(({ isGenerated }) => isGenerated) ? undefined : newKey
    return [
      trigger("before_insert", "BEFORE INSERT", [...prelude, ...doubts(keyToBe)]),
      trigger("before_update", beforeUpdate, [...prelude, ...doubts(oldKey)]),
      trigger("after_insert", "AFTER INSERT", [record("put", row, onlyIf(getsTenant))]),
      trigger("after_update", "AFTER UPDATE", [
        insert(oldKeyKind, oldKey, onlyIf(`NOT ${isUnchanged(keyColumns)}`, hadTenant)),
        record("put", row, onlyIf(`NOT ${isUnchanged(columns)}`, getsTenant)),
        ...doubtIfMoved
      ]),
      trigger("after_delete", "AFTER DELETE", [record("delete", oldKey, onlyIf(hadTenant))])
    ]
  }

  const mayMove = `NOT ${isUnchanged([...keyTerms, ...filtered])}`
  const wasInside = `EXISTS (SELECT 1 FROM ${pending} WHERE id = (SELECT max(id) FROM ${pending})
    AND layout = ${layout} AND kind = 'doubt' AND ${areSame(slotsFor(keyColumns), oldKey)})`
  const oldKeyKind = tenantColumn
    ? `CASE WHEN NOT ${isUnchanged(tenant)} THEN 'left' WHEN ${isInside(newKey)} THEN 'moved' ELSE 'delete' END`
    : "'delete'"
  return [
    trigger("before_insert", "BEFORE INSERT", [...prelude, ...doubts(undefined)]),
    trigger("before_update", beforeUpdate, [
      ...prelude,
      ...doubts(oldKey),
      record("doubt", oldKey, ` WHERE ${mayMove} AND ${isInside(oldKey)}`),
      record("outside", ["NULL"], ` WHERE ${mayMove} AND NOT ${isInside(oldKey)}`)
    ]),
    trigger("before_delete", "BEFORE DELETE", [record("delete", oldKey, ` WHERE ${isInside(oldKey)}`)]),
    trigger("after_insert", "AFTER INSERT", [record("put", row, ` WHERE ${isInside(newKey)}`)]),
    trigger("after_update", "AFTER UPDATE", [
      insert(oldKeyKind, oldKey, ` WHERE ${mayMove} AND ${wasInside} AND NOT ${isInside(oldKey)}`),
      record(
        "put",
        row,
        ` WHERE (NOT ${isUnchanged(columns)} OR (${mayMove} AND NOT ${wasInside})) AND ${isInside(newKey)}`
      ),
      ...doubtIfMoved
    ]),
    trigger("after_delete", "AFTER DELETE", [])
  ]
}
