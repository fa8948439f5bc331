import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { TableColumn } from "../../database/catalog.js"
import { membersOf } from "../../database/rowJson.js"
import { encodeUtf8, randomToken } from "../../internal/bytes.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { isRefusedBySql } from "../sql/sqlSinkSteps.js"
import type { ColumnDialect } from "./columnDialect.js"
import type { ColumnTable, RowValues } from "./columnTable.js"

/** How a reload reads the snapshot, and whom it tells of the differences. */
export interface Reload<E> {
  /** The staged snapshot, a page at a time. */
  readonly staged: Stream.Stream<ReadonlyArray<readonly [string, MemoryBody]>, SqlError>
  /** A record as a row, or undefined if it is to be left out. */
  readonly rowOf: (
    records: ReadonlyArray<readonly [string, MemoryBody]>
  ) => Effect.Effect<ReadonlyMap<string, RowValues | undefined>, E>
  /** Runs a write that touches only these keys. */
  readonly watching: <E2>(
    keys: ReadonlyArray<string>,
    write: Effect.Effect<unknown, E2>
  ) => Effect.Effect<unknown, E | E2>
  /** Is given the rows that are about to be removed. */
  readonly onRemoving: (rows: Effect.Effect<ReadonlyArray<string>, SqlError>) => Effect.Effect<unknown, E>
}

/** A value that nothing else has, for the kinds of column where one can be made up. */
const parkedValue = ({ isArray, kind, type }: TableColumn): string | undefined => {
  if (isArray) return undefined
  if (kind === "text") {
    if (/char|text|clob/i.test(type)) return JSON.stringify(randomToken().slice(-10))
    return type === "uuid" ? `"${randomToken()}"` : undefined
  }
  return ["integer", "bigint", "numeric", "float", "any"].includes(kind)
    ? String(1e9 + Math.floor(Math.random() * 1e9))
    : undefined
}

/**
 * Makes a table equal to a snapshot by writing only what differs. A snapshot has no order, so a row that a constraint of
 * the user's refuses is put off until the others have moved.
 */
export const reloadTable = Effect.fnUntraced(
  function*<E>(dialect: ColumnDialect, table: ColumnTable, reload: Reload<E>) {
    const { query } = dialect
    /** False if the database refused it, in which case nothing of it stays. */
    const attempt = <E2>(write: Effect.Effect<unknown, E2>) =>
      query("SAVEPOINT datareplication_reload").pipe(
        Effect.zipRight(Effect.as(write, true)),
        Effect.catchIf(isRefusedBySql, () => Effect.as(query("ROLLBACK TO datareplication_reload"), false)),
        Effect.zipLeft(query("RELEASE datareplication_reload"))
      )
    const isEmpty = yield* table.isEmpty
    const write = (rows: ReadonlyArray<readonly [string, RowValues]>) =>
      reload.watching(rows.map(([key]) => key), table.write(rows.map(([, row]) => row), isEmpty))
    const refusedOf = (rows: ReadonlyArray<readonly [string, RowValues]>) =>
      Effect.filter(rows, (row) => attempt(write([row])), { negate: true })

    /** Rows that wait for each other's unique values, as in a swap, get free by stepping aside first. */
    const stepAside = Effect.fnUntraced(function*([key, row]: readonly [string, RowValues]) {
      let now = membersOf(encodeUtf8((yield* table.read([key])).get(key) ?? ""))
      for (const column of table.columns) {
        if (!now || table.key.includes(column) || now.get(column.name) === row.get(column.name)) continue
        for (const value of ["null", parkedValue(column) ?? "null"]) {
          const parked: RowValues = new Map(now).set(column.name, value)
          if (!(yield* attempt(write([[key, parked]])))) continue
          now = parked
          break
        }
      }
    })

    yield* query(dialect.deferConstraints)
    const keys = isEmpty ? undefined : yield* table.keySet
    let hasRemoved = true
    if (keys) {
      yield* Stream.runForEach(reload.staged, (records) => keys.add(records.map(([key]) => key)))
      yield* Effect.zipRight(keys.seal, reload.onRemoving(keys.rowsOutside))
      hasRemoved = yield* attempt(keys.removeOutside)
    }

    let waiting: Array<readonly [string, RowValues]> = []
    yield* Stream.runForEach(
      reload.staged,
      Effect.fnUntraced(function*(records) {
        const { removed, rows } = splitRows(yield* reload.rowOf(records))
        if (removed.length > 0) yield* reload.watching(removed, table.remove(removed))
        if (!(yield* attempt(write(rows)))) waiting.push(...yield* refusedOf(rows))
      })
    )
    if (keys) yield* Effect.zipRight(hasRemoved ? Effect.void : keys.removeOutside, keys.drop)

    for (let stalls = 0; waiting.length > 0;) {
      // Turning round each time follows a chain in two passes, whichever way it runs.
      const refused = yield* refusedOf(waiting.toReversed())
      stalls = refused.length < waiting.length ? 0 : stalls + 1
      // With nothing left to try, the database's own error says what is wrong.
      if (stalls === 2) return yield* write(refused)
      if (stalls === 1) yield* Effect.forEach(refused, stepAside)
      waiting = refused
    }
  }
)

/** Tells the rows to write from the keys to remove. */
export const splitRows = (all: ReadonlyMap<string, RowValues | undefined>) => {
  const removed: Array<string> = []
  const rows: Array<readonly [string, RowValues]> = []
  for (const [key, row] of all) {
    if (row) rows.push([key, row])
    else removed.push(key)
  }
  return { removed, rows }
}
