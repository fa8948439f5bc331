// Checks what a user asks of a partitioned capture, before anything is installed.

import * as Effect from "effect/Effect"
import { quoted } from "../../internal/safeText.js"
import { checkStreamName } from "../../log/streams/streamName.js"
import { hasHead, headNameIn } from "../../log/streams/tenantStreams.js"
import { InvalidInput, StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { bucketOf } from "../../wire/tenants.js"
import type { PartitionOptions } from "../CaptureTypes.js"
import type { Capture, Selection, TableName } from "../internal/Capture.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { aboutTable } from "../internal/capturedRows.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { selectedOf } from "../tables/selection.js"
import { checkBucket } from "./bucketStreams.js"

const isSameName = (a: string, b: string) => a.toLowerCase() === b.toLowerCase()

const hasColumn = (dialect: CaptureDialect, table: TableName, column: string) =>
  Effect.map(dialect.columnNames(table), (names) => names.some((name) => isSameName(name, column)))

/** The name that a capture is known by, if these options give one. For a bucket, that is its head's. */
export const captureNameOf = ({ bucket, stream }: { readonly stream?: string | undefined } & PartitionOptions) => {
  if (bucket === undefined) return Effect.succeed(stream)
  if (stream !== undefined) return new InvalidInput({ detail: "give a stream or a bucket, and not both" })
  return checkStreamName(headNameIn(bucket))
}

/** The column that a capture is to be partitioned by. A repeat may leave it out. */
export const partitionColumnOf = ({ bucket, partitionBy }: PartitionOptions, before: Capture | undefined) => {
  const installed = before?.partitionBy
  if (bucket === undefined && partitionBy !== undefined) {
    return new InvalidInput({
      detail: "partitionBy (--partition-by) needs a bucket (--bucket) for the tenants' streams"
    })
  }
  if (bucket !== undefined && (partitionBy ?? installed) === undefined) {
    return new InvalidInput({ detail: "a bucket needs the column that names each row's tenant (--partition-by)" })
  }
  return Effect.succeed(partitionBy ?? installed)
}

/** Refuses a selected table that lacks the column. One that comes later is left out with a warning. */
export const checkTablesHave = Effect.fnUntraced(
  function*(dialect: CaptureDialect, selection: Selection, column: string) {
    for (const table of selectedOf(selection, yield* dialect.listTables)) {
      if (yield* hasColumn(dialect, table, column)) continue
      return yield* aboutTable(
        table,
        `has no column ${quoted(column)} to partition by; leave the table out with --except`
      )
    }
  }
)

/** Another column would give each tenant's name to someone else, which is likely a mistake while the old one is there. */
const checkSameColumn = Effect.fnUntraced(function*(dialect: CaptureDialect, before: Capture, column: string) {
  const installed = before.partitionBy!
  if (isSameName(installed, column)) return
  const listed = yield* dialect.listTables
  for (const table of before.tables) {
    const isThere = listed.some((each) => each.schema === table.schema && each.table === table.table)
    if (!isThere || !(yield* hasColumn(dialect, table, installed))) continue
    const detail = `the bucket is partitioned by ${quoted(installed)}; name another bucket for another column`
    return yield* new StreamError({ stream: before.stream, reason: "Conflict", detail })
  }
})

/** Fails unless a stream can be the head of a bucket with this column, or without one, a captured stream of its own. */
export const checkPartitioning = (
  store: Repositories,
  source: CaptureSource,
  stream: StreamRecord,
  before: Capture | undefined,
  column: string | undefined
) => {
  const conflict = (detail: string) => new StreamError({ stream: stream.name, reason: "Conflict", detail })
  if (column === undefined) {
    const isTaken = hasHead(stream) || stream.tenants !== undefined
    return isTaken ? conflict(`${quoted(bucketOf(stream.name))} is the bucket of a partitioned capture`) : Effect.void
  }
  if (!before) return checkBucket(store, source, stream)
  return before.partitionBy === undefined
    ? conflict("the bucket has a stream of this name that is captured; name another bucket")
    : checkSameColumn(source.dialect, before, column)
}
