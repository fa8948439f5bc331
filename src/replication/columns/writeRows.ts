// Writes rows by their keys. The table decides which keys are equal, and may take two for one: `a` and `A` under a
// collation, or `7` and `07` in a column of numbers. So each row is looked up first, and written only if the stored row
// is its own or belongs to a record that is gone. Where no key can be taken for another, and every value is sure to
// be kept, PostgreSQL does all of that in one statement.
import * as Effect from "effect/Effect"
import { quoted } from "../../internal/safeText.js"
import { ReloadNeeded } from "../run/sinkInternals.js"
import type { ChangedValue } from "./changedValues.js"
import type { ColumnTable } from "./columnTable.js"
import type { CopySession, Located } from "./CopySession.js"
import { aboutCopy, type CopyError, type KeyedRow, type Target } from "./copyTypes.js"
import { hasOneSpelling } from "./dialects/postgresCells.js"

/** The error for two records that would share a row. */
export const keysCollide = (table: string, first: string, second: string): CopyError =>
  aboutCopy(
    table,
    `takes the keys ${quoted(first)} and ${
      quoted(second)
    } for one; give its key a type and a collation that tell them apart`
  )

/** An older release did not note whose each row is. A load finds that out, and still refuses a true collision. */
export const ownersUnknown = (): ReloadNeeded => new ReloadNeeded("its table spells keys in its own way")

/** The stored row of each record that has one. */
const ownRows = Effect.fnUntraced(function*<E>(session: CopySession<E>, target: Target, rows: ReadonlyArray<KeyedRow>) {
  const { ledger, table } = session
  // In a column without a type, a record's key may have been a number before, and be a string now.
  const isUntyped = table.key.length === 1 && table.key[0]!.kind === "any"
  const located = yield* session.locate(
    isUntyped
      ? session.spell(rows.map(({ key }) => key))
      : rows.map(({ cells, key }) => ({ key, keyCells: table.keyCells(cells) }))
  )
  const others = located.filter(({ key, owner }) => owner !== key)
  if (others.length > 0 && ledger.upgrade) return yield* ownersUnknown()
  const fates = yield* target.load(others.map(({ owner }) => owner))
  const claimed = new Map<string, string>()
  for (const { key, owner, storedKey } of others) {
    const isOwnerAlive = fates.get(owner) !== undefined || (!target.isWhole && !fates.has(owner))
    const rival = isOwnerAlive ? owner : claimed.get(storedKey) ?? key
    if (rival !== key) return yield* keysCollide(table.name, rival, key)
    claimed.set(storedKey, key)
  }
  return { byKey: new Map(located.map((row) => [row.key, row])), isUntyped }
})

/** Reads rows back. It reports the values that were not kept, and notes the keys that the table spells in its own way. */
export const readBack = Effect.fnUntraced(
  function*<E>(session: CopySession<E>, table: ColumnTable, rows: ReadonlyArray<KeyedRow>) {
    const { kept, settings } = session
    const comparisons = yield* table.compare(rows.map(({ cells }) => cells))
    const changed: Array<ChangedValue> = []
    const owners = new Map<string, string>()
    for (const { cells, differing, index, lossy } of comparisons) {
      const { cells: given, key } = rows[index]!
      const storedKey = session.keyOf(table.keyCells(cells))
      const rival = owners.get(storedKey) ?? key
      if (rival !== key) return yield* keysCollide(settings.name, rival, key)
      owners.set(storedKey, key)
      for (const column of [...differing, ...lossy]) {
        const place = table.columns.indexOf(column)
        changed.push({ key, column: column.name, given: given[place], stored: cells[place] })
      }
    }
    const found = new Set(comparisons.map(({ index }) => index))
    const lost = rows.find((_, index) => !found.has(index))
    if (lost) {
      return yield* aboutCopy(
        settings.name,
        `does not give back the row ${quoted(lost.key)} that it was given; a trigger, a rule or a policy is in the way`
      )
    }
    yield* kept.setOwners([...owners])
    yield* settings.complaints.changedValues(changed)
  }
)

const mayKeepOldValue = ({ columns, key }: ColumnTable) =>
  columns.some((column) => column.isInsertOnly && !key.includes(column))

/** Whether the table can tell by itself whose each row is, as long as it spells the keys as they are given. */
export const canMerge = <E>({ facts, kept, table }: CopySession<E>): boolean =>
  table.dialect.name === "postgres" && !facts.refersToItself && !facts.hasLooseCollation
  && table.hasUniqueKey && table.key.every(hasOneSpelling) && !kept.hasOwners() && !mayKeepOldValue(table)

const needsNoLookUp = <E>(session: CopySession<E>, rows: ReadonlyArray<KeyedRow>): boolean => {
  if (!canMerge(session)) return false
  const doubtsKey = session.doubtsKey()
  return !rows.some((row) => session.doubts(row.cells) || doubtsKey(row))
}

/** Adds the rows that are missing, and updates those that differ. If it fails, the caller has to roll it back. */
export const writeRows = Effect.fnUntraced(
  function*<E>(session: CopySession<E>, target: Target, rows: ReadonlyArray<KeyedRow>) {
    if (rows.length === 0) return
    const { kept, table } = session
    if (needsNoLookUp(session, rows)) {
      return session.noteWritten(rows, yield* table.merge(rows.map(({ cells }) => cells)))
    }
    const { byKey, isUntyped } = yield* ownRows(session, target, rows)
    const present = rows.filter(({ key }) => byKey.has(key))
    const added = rows.filter(({ key }) => !byKey.has(key))
    const storedRow = ({ key }: KeyedRow): Located => byKey.get(key)!
    const respelt = present.filter((row) => isUntyped || storedRow(row).owner !== row.key)
    yield* table.updateColumns(
      table.key,
      respelt.map((row) => [...storedRow(row).keyCells, ...table.keyCells(row.cells)])
    )
    yield* kept.setOwners(respelt.map((row) => [storedRow(row).storedKey, undefined]))
    yield* table.update(present.map(({ cells }) => cells))
    yield* table.insert(added.map(({ cells }) => cells))

    // A new row's key has to be seen as the table spells it, unless that spelling is certain.
    const doubtsKey = table.hasUniqueKey && !kept.hasOwners() ? session.doubtsKey() : () => true
    const doubtsUpdates = isUntyped || mayKeepOldValue(table)
    const isUnsure = (row: KeyedRow) =>
      byKey.has(row.key) ? storedRow(row).owner !== row.key || doubtsUpdates : doubtsKey(row)
    const doubtful = rows.filter((row) => isUnsure(row) || session.doubts(row.cells))
    if (doubtful.length > 0) yield* readBack(session, table, doubtful)
    session.noteWritten(rows, added.length)
  }
)
