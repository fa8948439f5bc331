import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { sinkDatabase } from "../../database/Database.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import type { SqlSinkOptions } from "../SqlSinkTypes.js"
import { changingTables } from "./bookkeeping.js"
import { createRecordTable, recordTable } from "./replicaTables.js"
import { openBookkeeping, tableExists } from "./sinkFormats.js"
import { makeSqlSink, markRefusal, sinkParts } from "./sqlSinkSteps.js"

/** A sink that keeps each record as a row of its key, its type and its bytes. */
export const makeRecordSink = Effect.fnUntraced(function*<E, R>(options: SqlSinkOptions<E, R>) {
  const { onChanges = () => Effect.void, onSnapshot, table = "replica" } = options
  const database = sinkDatabase(yield* SqlClient)
  const parts = sinkParts(database, yield* openBookkeeping(database, table, "records"))
  const { names, staging, state } = parts
  const replica = recordTable(database, table)

  const createIfMissing = Effect.gen(function*() {
    if (yield* tableExists(database, table)) return
    // A table that was dropped must not go on from its old checkpoint.
    yield* state.setNeedsReload(true)
    yield* createRecordTable(database, table)
  })
  if (names.version > 1) yield* changingTables(database, createIfMissing)

  const write = (changes: ReadonlyArray<FeedEntity>) =>
    Effect.tap(resolveChanges(options, changes, replica.load), (records) => markRefusal(replica.write(records)))

  const writeInOrder = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
    const all = new Map<string, MemoryBody | undefined>()
    for (const change of changes) {
      for (const [key, body] of yield* write([change])) all.set(key, body)
    }
    return all
  })

  return makeSqlSink<E, R>(parts, {
    isCurrent: Effect.succeed(true),
    beginSnapshot: Effect.void,
    addRecords: (entities) => Effect.flatMap(resolveRecords(options, entities), staging.write),
    beforeReplace: Effect.void,
    // Rows are copied, not the table renamed, so that the user's indexes, views and grants stay.
    replace: Effect.all([
      replica.clear,
      replica.copyFrom(staging.name),
      Effect.suspend(() => onSnapshot?.(replica.all) ?? Effect.void)
    ]),
    apply: ({ all }) =>
      Stream.runForEach(all, (changes) => Effect.flatMap(write(changes), (records) => onChanges(changes, records))),
    applyInOrder: ({ all }) =>
      Stream.runForEach(
        all,
        (changes) => Effect.flatMap(writeInOrder(changes), (records) => onChanges(changes, records))
      )
  })
})
