import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { type SinkDatabase, sinkDatabase } from "../../database/Database.js"
import { type Emit, fromBatches } from "../../internal/batchStream.js"
import { quoted } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import { InvalidInput, RepositoryError } from "../../model/errors.js"
import { Offset } from "../../model/Offset.js"
import { splitTableKey } from "../../wire/tableKeys.js"
import { checkBinding } from "../run/replicaSource.js"
import { replicaState } from "../sql/replicaState.js"
import { recordTable, temporaryRecords } from "../sql/replicaTables.js"
import { findBookkeeping } from "../sql/sinkFormats.js"
import type { ReplicaDifference, VerifyReplicaOptions } from "../SqlSinkTypes.js"
import { checkedColumns } from "./checkedColumns.js"
import { checkedTables, findTablesCopy } from "./checkedTables.js"
import { compareColumns } from "./compareColumns.js"
import { compareRecords } from "./compareRecords.js"
import type { Comparison } from "./Comparison.js"
import { makeFindings } from "./Findings.js"
import { repairReplica } from "./repairReplica.js"
import { servedEvents } from "./servedEvents.js"
import { countAt, SourceFold } from "./SourceFold.js"

const failed = (detail: string) => new RepositoryError({ reason: "Failed", detail })

/** A replica is compared as of its checkpoint, so one that is stuck would otherwise pass for a whole copy. */
const warnIfBehind = Effect.fnUntraced(function*(url: string, checkpoint: Checkpoint | undefined, table: string) {
  if (!checkpoint) return
  const next = yield* Stream.runHead(servedEvents(url, checkpoint))
  if (Option.isNone(next)) {
    return yield* Effect.logWarning(
      `The stream of the replica ${quoted(table)} is behind its table. What it lacks has not been checked`
    )
  }
  if (next.value._tag === "UpToDate") return
  yield* Effect.logWarning(
    `The replica ${quoted(table)} is behind its source. What has changed after its offset ${
      countAt(checkpoint)
    } has not been checked`
  )
})

const tableAndKey = (key: string) => {
  const named = splitTableKey(key)
  return named?._tag === "Row" ? { table: named.table, key: named.key } : { key }
}

/** Gives the reason if a repair has left something unmended. */
const verify = Effect.fnUntraced(
  function*(database: SinkDatabase, url: string, options: VerifyReplicaOptions, emit: Emit<ReplicaDifference>) {
    const { repair = false, table = "replica" } = options
    const ofTables = options.table === undefined ? yield* findTablesCopy(database, url) : undefined
    const names = ofTables ?? (yield* findBookkeeping(database, table))
    if (!names) return yield* failed(`there is no replica in the table ${quoted(table)}`)
    const checkpoint = Effect.map(replicaState(database, names).peek, Option.getOrUndefined)
    yield* checkBinding(url, yield* checkpoint)
    const source = new SourceFold(url, yield* temporaryRecords(database), options)
    const findings = yield* makeFindings(database)
    const comparison: Comparison = { database, names, checkpoint, source, findings }
    const columns = ofTables ? yield* checkedTables(comparison) : yield* checkedColumns(comparison)
    if (columns) yield* compareColumns(comparison, columns.compare)
    else yield* compareRecords(comparison, options)

    yield* warnIfBehind(url, yield* checkpoint, names.replica)

    const offset = Offset.fromCount(source.count)
    const found = yield* Stream.runCount(Stream.tap(
      findings.pages,
      (page) =>
        emit(Array.from(page, ([key, finding]) => ({ ...ofTables ? tableAndKey(key) : { key }, ...finding, offset })))
    ))
    if (!repair || found === 0) return undefined
    return yield* repairReplica(
      comparison,
      (target) =>
        columns?.repair(target)
          ?? Effect.as(Stream.runForEach(target.pages, recordTable(database, table).write), undefined)
    )
  },
  Effect.scoped,
  // The released signature has no `InvalidInput`.
  Effect.mapError((error) => error instanceof InvalidInput ? failed(error.detail) : error)
)

/** The keys at which the replica in a table differs from its source. */
export const verifyReplica = (url: string, options: VerifyReplicaOptions) =>
  fromBatches(Effect.fnUntraced(function*(emit: Emit<ReplicaDifference>) {
    const client = yield* SqlClient
    const database = sinkDatabase(client)
    const work = verify(database, url, options, emit)
    // Temporary tables belong to a connection. SQLite's client has only one, and a transaction would lock its file.
    const unmended = yield* client.onDialectOrElse({ sqlite: () => work, orElse: () => database.transaction(work) })
    if (unmended !== undefined) yield* failed(`the replica has been repaired in part: ${unmended}`)
  }))
