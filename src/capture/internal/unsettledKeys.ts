import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { Capture } from "./Capture.js"

const KEYS_PER_STATEMENT = 512

/**
 * The keys at which a captured stream may differ from its table. The carrier looks each of them up before it shows
 * readers anything more. Change them in the stream's exclusive section.
 */
export const makeUnsettledKeys = (database: Database, table: string) => {
  const inChunks = (
    { stream }: Capture,
    keys: Iterable<string>,
    statement: (chunk: ReadonlyArray<string>) => string
  ) =>
    Effect.forEach(
      Arr.chunksOf(keys, KEYS_PER_STATEMENT),
      (chunk) => database.run(statement(chunk), [stream, ...chunk]),
      { discard: true }
    )
  return {
    /** Up to `limit` of the keys, in order. */
    list: ({ stream }: Capture, limit: number, after?: string) =>
      database.rows<readonly [string]>(
        `SELECT key FROM ${table} WHERE capture = ? AND key ${after === undefined ? ">=" : ">"} ? ORDER BY key LIMIT ?`,
        [stream, after ?? "", limit]
      ).pipe(Effect.map((rows) => rows.map(([key]) => key))),
    add: (capture: Capture, keys: Iterable<string>) =>
      inChunks(
        capture,
        keys,
        (
          chunk
        ) => `INSERT INTO ${table} SELECT ?, column1 FROM (VALUES ${
          chunk.map(() => "(?)").join(", ")
        }) AS keys WHERE true
         ON CONFLICT DO NOTHING`
      ),
    remove: (capture: Capture, keys: Iterable<string>) =>
      inChunks(
        capture,
        keys,
        (chunk) => `DELETE FROM ${table} WHERE capture = ? AND key IN (${chunk.map(() => "?").join(", ")})`
      ),
    clear: ({ stream }: Capture) => database.run(`DELETE FROM ${table} WHERE capture = ?`, [stream])
  }
}

/** See `makeUnsettledKeys`. */
export type UnsettledKeys = ReturnType<typeof makeUnsettledKeys>
