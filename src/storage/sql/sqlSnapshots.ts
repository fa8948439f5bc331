import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { pack, unpack } from "../../internal/gzip.js"
import { describe } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"
import { type PartShortCuts, withShortCuts } from "../internal/shortCuts.js"
import type { Repositories } from "../internal/storeServices.js"
import { SnapshotRecord } from "../storedRecords.js"
import type { Dialect } from "./Dialect.js"
import { recordsOf, upsert } from "./sqlMetadata.js"

// A page is stored as gzip. The database then has a fraction of the bytes to write and read, and the server sends them
// as they are.

/** The key of a snapshot's packed parts. A node of format 1 finds none under it, instead of serving them as pages. */
const packedKey = (id: string) => `${id}.gz`

const damaged = (cause: unknown) =>
  new RepositoryError({ reason: "Failed", detail: `a part of a snapshot is damaged: ${describe(cause)}` })

/** Parts go about this much at a time, so that removing a large snapshot makes neither a large log nor a long stall. */
const BYTES_PER_DELETE = 4 * 1024 * 1024

/** The snapshot repository, on SQL, and its short cuts. */
export const makeSqlSnapshots = (database: Database, dialect: Dialect): Repositories["snapshots"] => {
  const table = dialect.table("snapshot")
  const parts = dialect.table("snapshot_part")
  const select = recordsOf(database, table, SnapshotRecord)
  const save = upsert(table, 1, ["id", "stream", "expires_at", "record"])
  const removeParts = Effect.fnUntraced(function*(id: string) {
    for (let limit = 4;; yield* yieldToEventLoop) {
      const removed = yield* database.transaction(database.rows(
        `DELETE FROM ${parts} WHERE snapshot = ? AND part > (SELECT max(part) FROM ${parts} WHERE snapshot = ?) - ?
         RETURNING length(bytes)`,
        [id, id, limit]
      ))
      if (removed.length === 0) return
      const average = removed.reduce((sum, [length]) => sum + Number(length), 1) / removed.length
      limit = Math.min(Math.ceil(BYTES_PER_DELETE / average), limit * 4)
    }
  })
  const storedPart: PartShortCuts["storedPart"] = (id, part) =>
    Effect.map(
      database.rows<readonly [string, Uint8Array]>(
        `SELECT snapshot, bytes FROM ${parts} WHERE snapshot IN (?, ?) AND part = ?`,
        [id, packedKey(id), part]
      ),
      ([row]) => row && { bytes: row[1], isPacked: row[0] !== id }
    )
  const preparePart: PartShortCuts["preparePart"] = (id, part, bytes) =>
    Effect.map(
      pack(bytes, 2),
      (packed) =>
        database.run(`INSERT INTO ${parts} VALUES (?, ?, ?)`, [packed ? packedKey(id) : id, part, packed ?? bytes])
    )
  const snapshots: Repositories["snapshots"] = {
    list: (stream) => select("stream = ?", stream),
    listDue: (now, limit) => select("expires_at <= ? ORDER BY expires_at LIMIT ?", now, limit),
    save: (snapshot) =>
      database.run(save, [snapshot.id, snapshot.stream, snapshot.expiresAt ?? null, JSON.stringify(snapshot)]),
    remove: (id) =>
      Effect.all(
        [removeParts(id), removeParts(packedKey(id)), database.run(`DELETE FROM ${table} WHERE id = ?`, [id])],
        { discard: true }
      ),
    getPart: (id, part) =>
      Effect.flatMap(storedPart(id, part), (found) => {
        if (!found) return Effect.succeedNone
        return found.isPacked ? Effect.asSome(unpack(found.bytes, damaged)) : Effect.succeedSome(found.bytes)
      }),
    savePart: (id, part, bytes) => database.run(`INSERT INTO ${parts} VALUES (?, ?, ?)`, [id, part, bytes])
  }
  return withShortCuts(snapshots, { storedPart, preparePart })
}
