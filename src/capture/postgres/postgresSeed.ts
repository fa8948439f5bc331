// Reads all of a capture's rows as of one moment. That takes a transaction, which an ALTER has to wait for, and all of
// the table's users would queue behind that ALTER. So the seed gives way to it, and starts again.

import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import type { Database } from "../../database/Database.js"
import { setLocal } from "../../database/postgres/localSettings.js"
import type { Emit } from "../../internal/batchStream.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { RepositoryError } from "../../model/errors.js"
import type { FittedTable } from "../internal/Capture.js"
import type { Call, CaptureDialect } from "../internal/CaptureDialect.js"
import { converting, MOST_ROW_BYTES, type RowChange, rowTooLarge } from "../internal/capturedRows.js"
import { explainRefusal, LOCK_TIMEOUT } from "./postgresInstall.js"
import { nameBadRow, putOf } from "./postgresReads.js"
import {
  isRowCaptured,
  type PostgresNames,
  qualifiedName,
  READ_SETTINGS,
  rowText,
  tooLargeText
} from "./postgresSql.js"

/** Larger rows are fetched one at a time, so that a batch has a bounded size. */
const SMALL_ROW_BYTES = 16 * 1024
/** Few enough that their objects die young. */
const FETCHED_ROWS = 1000
const LOOK_FOR_WAITERS_MILLIS = 100
/** A table that is truncated again and again has to be seeded some time. */
const MOST_TIMES_GIVING_WAY = 3

const IS_WAITED_FOR =
  `SELECT 1 FROM pg_locks WHERE locktype = 'relation' AND NOT granted AND mode = 'AccessExclusiveLock'
  AND pg_backend_pid() = ANY (pg_blocking_pids(pid)) LIMIT 1`

const isImage = (text: string) => text[0] === "("

const readTable = Effect.fnUntraced(
  function*({ query }: Database, table: FittedTable, betweenFetches: Call, emit: Emit<RowChange>) {
    const image = rowText("t", table)
    const from = `FROM ${qualifiedName(table)} AS t`
    const put = putOf(table)
    const emitRows = (images: ReadonlyArray<string>) => Effect.flatMap(converting(() => images.map(put)), emit)
    yield* query(
      `DECLARE seed NO SCROLL CURSOR FOR
       SELECT CASE WHEN octet_length(image) <= ${SMALL_ROW_BYTES} THEN image ELSE concat_ws(' ', octet_length(image), tableoid, ctid) END
       FROM (SELECT tableoid, ctid, ${image} AS image ${from} WHERE ${isRowCaptured(table)} OFFSET 0) AS rows`
    )
    // The rows are not their fiber's result, which the engine would keep until its next full collection.
    let texts: ReadonlyArray<string> = []
    const startFetch = Effect.fork(Effect.map(query<readonly [string]>(`FETCH ${FETCHED_ROWS} FROM seed`), (rows) => {
      texts = rows.map((row) => row[0])
    }))
    for (let fetching = yield* startFetch, isLast = false; !isLast;) {
      yield* Fiber.join(fetching)
      const small = texts.filter(isImage)
      const large = small.length === texts.length ? [] : texts.filter((text) => !isImage(text))
      for (const [length, partition, place] of large.map((text) => text.split(" "))) {
        const isTooLarge = Number(length) > MOST_ROW_BYTES
        if (isTooLarge && !table.tenantColumn) return yield* rowTooLarge(table)
        const selected = isTooLarge ? tooLargeText("t", table) : image
        const row = query<readonly [string]>(`SELECT ${selected} ${from} WHERE tableoid = $1 AND ctid = $2`, [
          partition,
          place
        ])
        yield* emitRows((yield* row).flat())
      }
      yield* betweenFetches
      isLast = texts.length < FETCHED_ROWS
      // The database reads on while this batch is converted.
      if (!isLast) fetching = yield* Effect.zipLeft(startFetch, yieldToEventLoop)
      yield* emitRows(small)
    }
    yield* query("CLOSE seed")
  }
)

/** `stable` starts transactions that see one moment. */
export const postgresSeed = (
  database: Database,
  stable: Database,
  names: PostgresNames
): CaptureDialect["readRows"] => {
  const { query } = database
  const timesGivenWay = new Map<string, number>()

  const makeGiveWay = (captureId: string) => {
    let lookedAt = Date.now()
    return Effect.gen(function*() {
      const times = timesGivenWay.get(captureId) ?? 0
      if (times >= MOST_TIMES_GIVING_WAY || Date.now() - lookedAt < LOOK_FOR_WAITERS_MILLIS) return
      const waiters = yield* query(IS_WAITED_FOR)
      lookedAt = Date.now()
      if (waiters.length === 0) return
      timesGivenWay.set(captureId, times + 1)
      return yield* new RepositoryError({ reason: "Unavailable", detail: "the seed has given way to a migration" })
    })
  }

  return (capture, check, emit) =>
    stable.transaction(Effect.gen(function*() {
      // Before the first query fixes the moment, since TRUNCATE and ALTER would hide rows from an earlier one.
      const locks = capture.tables.map((table) => `LOCK TABLE ${qualifiedName(table)} IN ACCESS SHARE MODE`)
      yield* Effect.mapError(query([setLocal([LOCK_TIMEOUT]), ...locks].join("; ")), explainRefusal)
      yield* check
      yield* query(`${setLocal(READ_SETTINGS)}; SAVEPOINT seed`)
      const giveWay = makeGiveWay(capture.id)
      for (const table of capture.tables) {
        yield* readTable(database, table, giveWay, emit).pipe(
          Effect.tapError(() => query("ROLLBACK TO seed")),
          Effect.catchAll(nameBadRow(database, table))
        )
      }
      yield* query(`DELETE FROM ${names.pending(capture.id)}`)
      timesGivenWay.delete(capture.id)
      return Effect.succeed(false)
    }))
}
