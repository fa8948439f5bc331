// A foreign key's action (CASCADE, SET NULL or SET DEFAULT) changes copied rows behind the stream's back. Whatever the
// source's own keys did is in the stream already, so all that the copy's keys do to a copied row has to be undone.
//
// 1. Before any write, the rows that actions can reach are noted, starting from those that go or change a referenced value.
// 2. After the writes, rows that have been dragged along get their pointers back. Deletions have waited until then.
// 3. After the deletions, a row that is gone or changed would point at nothing if it were put back, and is reported.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { ReloadNeeded } from "../run/sinkInternals.js"
import { temporaryTable } from "../sql/replicaTables.js"
import { isAccepted } from "../sql/sqlAttempts.js"
import { type ActionPaths, keysThatRekey, type PathTable } from "./actionPaths.js"
import { collate, stored } from "./columnTable.js"
import type { CopySession } from "./CopySession.js"
import type { Target } from "./copyTypes.js"
import type { ColumnDialect } from "./dialects/ColumnDialect.js"
import type { ForeignKey } from "./foreignKeys.js"
import { makeKeySet } from "./keySet.js"

const listOf = (alias: string, names: ReadonlyArray<string>) =>
  names.map((name) => `${alias}.${quoteName(name)}`).join(", ")

const keyCellsOf = <E>(session: CopySession<E>, keys: Iterable<string>) =>
  Effect.map(session.locate(session.spell([...keys])), (rows) => rows.map(({ keyCells }) => keyCells))

/** The rows of a written table that set actions off. `updates` says whether any may do so by an update. */
const findCauses = Effect.fnUntraced(
  function*<E>(session: CopySession<E>, target: Target, incoming: ReadonlyArray<ForeignKey>) {
    const { table } = session
    if (incoming.length === 0) return undefined
    if (target.isWhole) return (yield* table.has()) ? { condition: "1 = 1", updates: true } : undefined
    const followed = incoming.filter(({ actsOnUpdate }) => actsOnUpdate).flatMap(({ to }) => to)
    const followsGenerated = followed.some((name) => !table.columns.some((column) => column.name === name))
    // A row that is to go may first give up its unique values for placeholders.
    let updates = followed.some((name) => !table.key.some((column) => column.name === name))
    const causes = [...yield* keyCellsOf(session, target.previousKeys?.values() ?? [])]
    updates ||= causes.length > 0
    yield* Stream.runForEach(
      target.pages,
      Effect.fnUntraced(function*(records) {
        const { removed, rows } = yield* session.rowsOf(records)
        for (const keyCells of yield* keyCellsOf(session, removed)) causes.push(keyCells)
        if (followed.length === 0) return
        for (const { cells, differing } of yield* table.compare(rows.map((row) => row.cells))) {
          if (!differing.some(({ name }) => followsGenerated || followed.includes(name))) continue
          causes.push(table.keyCells(cells))
          updates = true
        }
      })
    )
    if (causes.length === 0) return undefined
    const set = yield* makeKeySet(table)
    yield* set.add(causes)
    yield* set.seal
    return { condition: set.inside, updates }
  }
)

/** Copies the keys and pointers of every row that actions can reach. Gives the name of each table's notes. */
const noteReached = Effect.fnUntraced(
  function*<E>(dialect: ColumnDialect, { keys, tables }: ActionPaths<E>, causes: ReadonlyMap<string, string>) {
    const notes = new Map<string, { readonly name: string; readonly columns: string; count: number }>()
    for (const table of new Set(keys.flatMap(({ child, parent }) => [child, parent]))) {
      const names = new Set([
        ...tables.get(table)?.session.table.key.map(({ name }) => name) ?? [],
        ...keys.flatMap(({ child, from }) => child === table ? from : []),
        ...keys.flatMap(({ parent, to }) => parent === table ? to : [])
      ])
      const columns = listOf("t", [...names])
      const rows = `SELECT ${columns} FROM ${table} AS t WHERE ${causes.get(table) ?? "1 = 0"}`
      notes.set(table, { name: yield* temporaryTable(dialect, `AS ${rows}`), columns, count: 0 })
    }
    const grown = new Set(causes.keys())
    for (const table of grown) {
      grown.delete(table)
      const parents = notes.get(table)!.name
      if (dialect.name === "postgres") yield* dialect.query(`ANALYZE ${parents}`)
      for (const { child, from, to } of keys.filter(({ parent }) => parent === table)) {
        const own = notes.get(child)!
        // The parent's column comes first, since SQLite compares by its collation.
        yield* dialect.query(`INSERT INTO ${own.name} SELECT ${own.columns}
          FROM ${table} AS p JOIN ${child} AS t ON (${listOf("p", to)}) = (${listOf("t", from)})
          WHERE (${listOf("p", to)}) IN (SELECT ${listOf("v", to)} FROM ${parents} AS v)
          EXCEPT SELECT * FROM ${own.name}`)
        const count = Number((yield* dialect.query(`SELECT count(*) FROM ${own.name}`))[0]![0])
        if (count > own.count) grown.add(child)
        own.count = count
      }
    }
    return new Map(Array.from(notes, ([table, { name }]) => [table, name]))
  }
)

/** Watches one copied table. `notes` are its reached rows, of which those that the target has are dropped here. */
const watchTable = Effect.fnUntraced(
  function*<E>({ session, target }: PathTable<E>, outgoing: ReadonlyArray<ForeignKey>, notes: string | undefined) {
    const { table } = session
    const { dialect, key, sql } = table
    const pointers = table.columns.filter(({ name }) => outgoing.some(({ from }) => from.includes(name)))
    const pages = target?.pages ?? Stream.empty
    const findWritten = pages.pipe(
      Stream.mapEffect(Effect.fnUntraced(function*(records) {
        const { rows } = yield* session.rowsOf(records)
        const found = yield* table.compare(rows.map(({ cells }) => cells))
        const intact = found.filter(({ differing }) => !differing.some((column) => pointers.includes(column)))
        const indexes = new Set(intact.map(({ index }) => index))
        return rows.find((_, index) => !indexes.has(index))?.key
      })),
      Stream.filter((wrong) => wrong !== undefined),
      Stream.runHead,
      Effect.map((wrong) => wrong._tag === "Some" ? wrong.value : undefined)
    )
    if (notes === undefined || target?.isWhole) return { session, findWrong: findWritten, putBack: Effect.void }

    if (target) {
      const written = yield* makeKeySet(table)
      yield* Stream.runForEach(pages, (records) => Effect.flatMap(keyCellsOf(session, records.keys()), written.add))
      yield* written.seal
      yield* dialect.query(`DELETE FROM ${notes} AS t WHERE ${written.inside}`)
    }
    const noted = ({ name }: { readonly name: string }) => `v.${quoteName(name)}`
    const sameKey = key.map((column) => `${stored(column)}${collate(column)} = ${noted(column)}`).join(" AND ")
    const movable = pointers.filter((column) => !key.includes(column))
    const differs = ["1 = 0", ...movable.map((column) => dialect.differs(column, stored(column), noted(column)))]
      .join(" OR ")
    const findNoted = Effect.map(
      dialect.query(`SELECT ${key.map((column) => dialect.select(noted(column))).join(", ")} FROM ${notes} AS v
        WHERE NOT EXISTS (SELECT 1 FROM ${sql} AS t WHERE ${sameKey} AND NOT (${differs})) LIMIT 1`),
      ([row]) => row && session.keyOf(table.cellsOf(key, row))
    )
    const assignments = movable.map((column) => `${quoteName(column.name)} = ${noted(column)}`).join(", ")
    const restore = `UPDATE ${session.facts.onConflict} ${sql} AS t SET ${assignments}
      FROM ${notes} AS v WHERE ${sameKey} AND (${differs})`
    return {
      session,
      findWrong: Effect.flatMap(findNoted, (wrong) => wrong === undefined ? findWritten : Effect.succeed(wrong)),
      putBack: movable.length > 0 ? Effect.asVoid(isAccepted(dialect, dialect.query(restore))) : Effect.void
    }
  }
)

/** A row that is dragged to another key escapes its deletion, which shows only in the number of rows. */
const watchCount = Effect.fnUntraced(function*<E>(session: CopySession<E>, target: Target) {
  const { table } = session
  const expected = yield* Stream.runFoldEffect(
    target.pages,
    yield* table.count,
    Effect.fnUntraced(function*(count, records) {
      const { rows } = yield* session.rowsOf(records)
      return count + rows.length - (yield* keyCellsOf(session, records.keys())).length
    })
  )
  const reload = new ReloadNeeded(`a foreign key has given a deleted row of ${quoted(table.name)} another key`)
  return Effect.flatMap(table.count, (count) => count > expected ? Effect.fail(reload) : Effect.void)
})

/** Call it before any row is written. Undefined if these targets set off no action. */
export const watchReachedRows = Effect.fnUntraced(function*<E>(paths: ActionPaths<E>) {
  const { keys, tables } = paths
  const causes = new Map<string, string>()
  let hasUpdates = false
  for (const [name, { session, target }] of tables) {
    const found = target && (yield* findCauses(session, target, keys.filter(({ parent }) => parent === name)))
    if (found) causes.set(name, found.condition)
    hasUpdates ||= found?.updates === true
  }
  if (causes.size === 0) return undefined

  const children = [...tables].filter(([name]) => keys.some(({ child }) => child === name))
  const { dialect } = children[0]![1].session.table
  // A snapshot leaves no row outside it.
  const isAllWhole = children.every(([, { target }]) => target?.isWhole)
  const notes = isAllWhole ? undefined : yield* noteReached(dialect, paths, causes)
  const watched = yield* Effect.forEach(
    children,
    ([name, table]) => watchTable(table, keys.filter(({ child }) => child === name), notes?.get(name))
  )
  const countChecks = []
  for (const name of new Set(hasUpdates ? keysThatRekey(paths).map(({ child }) => child) : [])) {
    const { session, target } = tables.get(name)!
    if (target && !target.isWhole) countChecks.push(yield* watchCount(session, target))
  }
  const report = Effect.forEach(
    watched,
    Effect.fnUntraced(function*({ findWrong, session }) {
      const wrong = yield* findWrong
      if (wrong === undefined) return
      yield* session.settings.complaints.wrongRow(
        `has a foreign key that deletes or changes the row ${quoted(wrong)}, which its source has kept; `
          + "drop that foreign key, or mend the row at its source"
      )
    })
  )
  return {
    /** Putting one table's rows back may drag the next one's, so there may be a round for each key. */
    mostRounds: keys.length,
    isAnyWrong: Effect.exists(watched, ({ findWrong }) => Effect.map(findWrong, (wrong) => wrong !== undefined)),
    /** Gives the rows outside the targets their pointers back, as far as the database lets it. */
    putBack: Effect.forEach(watched, ({ putBack }) => putBack),
    /** Run it last. */
    report: Effect.zipRight(report, Effect.all(countChecks))
  }
})
