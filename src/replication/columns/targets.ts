import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import { EMPTY } from "../../internal/bytes.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { type Records, type RecordTable, temporaryRecords } from "../sql/replicaTables.js"
import type { Target } from "./copyTypes.js"

/** The records of a batch, in memory. */
export const batchTarget = (records: Records): Target => ({
  isWhole: false,
  isOnePage: true,
  pages: Stream.make(records),
  load: () => Effect.succeed(records)
})

/** A snapshot in a table of records. */
export const snapshotTarget = (table: RecordTable): Target => ({
  isWhole: true,
  isOnePage: false,
  pages: table.pages,
  load: table.load
})

/** No real record has an empty type. */
export const DELETED = wrapBytes(EMPTY, "")

/** Records as they were before each deletion became `DELETED`. */
export const withDeletions = (records: Records): Records =>
  new Map(Array.from(records, ([key, body]) => [key, body?.contentType === "" ? undefined : body]))

/** A target that may be larger than memory. A record that is added again replaces its earlier value. */
export interface SpilledTarget extends Target {
  readonly add: (records: Records) => Effect.Effect<void, SqlError>
}

/** An empty target in a temporary table. */
export const spilledTarget = (database: SinkDatabase): Effect.Effect<SpilledTarget, SqlError, Scope.Scope> =>
  Effect.map(temporaryRecords(database), (table) => ({
    isWhole: false,
    isOnePage: false,
    pages: Stream.map(table.pages, withDeletions),
    load: (keys) => Effect.map(table.load(keys), withDeletions),
    add: (records) => table.write(new Map(Array.from(records, ([key, body]) => [key, body ?? DELETED])))
  }))
