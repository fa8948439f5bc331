import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { randomToken } from "../../internal/bytes.js"
import type { RepositoryError } from "../../model/errors.js"
import type { Dialect } from "../../storage/sql/Dialect.js"
import { recordDecoder, recordsOf, upsert } from "../../storage/sql/sqlMetadata.js"
import { StreamRecord } from "../../storage/storedRecords.js"
import { bucketOf } from "../../wire/tenants.js"
import { type Capture, StoredCapture, upgraded } from "./Capture.js"
import type { CaptureDialect } from "./CaptureDialect.js"
import { makePendingRows, type PendingRows } from "./pendingRows.js"
import { makeUncopiedKeys, type UncopiedKeys } from "./uncopiedKeys.js"
import { makeUnsettledKeys, type UnsettledKeys } from "./unsettledKeys.js"

type Stored<A = void> = Effect.Effect<A, RepositoryError>

/** A SQL store's captures. */
export interface CaptureSource {
  readonly dialect: CaptureDialect
  readonly pending: PendingRows
  readonly unsettled: UnsettledKeys
  readonly uncopied: UncopiedKeys
  readonly list: Stored<ReadonlyArray<Capture>>
  readonly get: (stream: string) => Stored<Capture | undefined>
  /** Call these three in the stream's exclusive section. */
  readonly save: (capture: Capture) => Stored
  readonly update: (stream: string, fields: Partial<Capture>) => Stored
  readonly remove: (capture: Capture) => Stored
  /** The captured streams that have work left which no pending row would wake anyone for. */
  readonly unfinished: Stored<ReadonlyArray<StreamRecord>>
  /** Up to `limit` names of the other streams in a head's bucket, in order. */
  readonly namesBeside: (head: string, limit: number, after?: string) => Stored<ReadonlyArray<string>>
  readonly inUserTransaction: Effect.Effect<boolean>
  /** The version of the catalog at which each capture was last found sound. */
  readonly soundAt: WeakMap<Capture, string>
  /** Held by the one fiber of this process that watches the captures. */
  readonly watcher: Effect.Semaphore
}

/** Locked and announced like a stream whenever the list of captures changes. A real stream's name has a slash. */
export const CAPTURES = "captures"

const REVISION = '{"revision":"'
const START_LENGTH = REVISION.length + 32

/** The captures of a SQL store. */
export const makeCaptureSource = (database: Database, store: Dialect, dialect: CaptureDialect): CaptureSource => {
  const table = store.table("capture")
  const decode = recordDecoder(table, StoredCapture)
  const unsettled = makeUnsettledKeys(database, store.table("unsettled"))
  const uncopied = makeUncopiedKeys(database, store.table("unsettled"))
  // A record is needed for every batch and seldom changes, and one of many tables is large. So its text starts with a
  // random revision, and the rest is fetched only if that is new.
  const decoded = new Map<string, { readonly start: string; readonly capture: Capture }>()
  const remember = (text: string, capture: Capture) => {
    if (text.startsWith(REVISION)) decoded.set(capture.stream, { start: text.slice(0, START_LENGTH), capture })
    return capture
  }
  const load = Effect.fnUntraced(function*([stream, start]: readonly [string, string]) {
    const known = decoded.get(stream)
    if (known?.start === start) return [known.capture]
    const rows = yield* database.rows<readonly [string]>(`SELECT record FROM ${table} WHERE stream = ?`, [stream])
    return yield* Effect.forEach(
      rows,
      ([text]) => Effect.map(decode(text), (stored) => remember(text, upgraded(stored)))
    )
  })
  const select = (where: string, ...parameters: ReadonlyArray<string>) =>
    database.rows<readonly [string, string]>(
      `SELECT stream, substr(record, 1, ${START_LENGTH}) FROM ${table} WHERE ${where}`,
      parameters
    )
      .pipe(Effect.flatMap(Effect.forEach(load)), Effect.map((found) => found.flat()))
  const get = (stream: string) => Effect.map(select("stream = ?", stream), ([capture]) => capture)
  const save = (capture: Capture) =>
    Effect.suspend(() => {
      const text = JSON.stringify({ revision: randomToken(), ...capture })
      remember(text, capture)
      return database.run(upsert(table, 1, ["stream", "record"]), [capture.stream, text])
    })
  const streamsWhere = recordsOf(database, store.table("stream"), StreamRecord)
  return {
    dialect,
    pending: makePendingRows(database, dialect),
    unsettled,
    uncopied,
    list: select("true ORDER BY stream"),
    get,
    save,
    update: (stream, fields) =>
      Effect.flatMap(get(stream), (capture) => capture ? save({ ...capture, ...fields }) : Effect.void),
    remove: (capture) =>
      Effect.zipRight(
        Effect.zipRight(unsettled.clear(capture), uncopied.clear(capture)),
        database.run(`DELETE FROM ${table} WHERE stream = ?`, [capture.stream])
      ),
    unfinished: streamsWhere(
      `name IN (SELECT stream FROM ${table})
       AND (record LIKE '%"seeding":%' OR record LIKE '%"behind":%' OR record LIKE '%"stagedPage":%'
         OR record LIKE '%"stagedFrom":%' OR EXISTS (SELECT 1 FROM ${store.table("unsettled")} WHERE capture = name))`
    ),
    namesBeside: (head, limit, after = `${bucketOf(head)}/`) =>
      database.rows<readonly [string]>(
        // "0" is the character after the slash.
        `SELECT name FROM ${store.table("stream")} WHERE name > ? AND name < ? AND name <> ? ORDER BY name LIMIT ?`,
        [after, `${bucketOf(head)}0`, head, limit]
      ).pipe(Effect.map((rows) => rows.map(([name]) => name))),
    inUserTransaction: database.inUserTransaction,
    soundAt: new WeakMap(),
    watcher: Effect.unsafeMakeSemaphore(1)
  }
}
