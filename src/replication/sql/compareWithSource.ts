import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { type SinkDatabase, sinkDatabase } from "../../database/Database.js"
import { type Emit, fromBatches } from "../../internal/batchStream.js"
import { randomToken } from "../../internal/bytes.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import { Offset } from "../../model/Offset.js"
import { resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import type { RecordOptions } from "../../records/RecordOptions.js"
import { parseMark } from "../../wire/marks.js"
import { Replicator } from "../Replicator.js"
import { checkBinding } from "../run/replicaSource.js"
import type { ReplicaDifference } from "../SqlSinkTypes.js"
import { checkpointIn } from "./replicaState.js"
import { recordTable } from "./replicaTables.js"

const KEYS_PER_READ = 1000

type Table = ReturnType<typeof recordTable>

const countAt = (checkpoint: Checkpoint | undefined) => checkpoint?._tag === "Offset" ? checkpoint.count : 0

/** Applies the changes up to an offset, and gives the offset that they lead to, if there are any. */
const applyUpTo = (table: Table, options: RecordOptions, entities: ReadonlyArray<FeedEntity>, offset: number) => {
  const changes = entities.filter(({ checkpoint }) => countAt(checkpoint) <= offset)
  return Effect.as(
    Effect.flatMap(resolveChanges(options, changes, table.load), table.write),
    changes.at(-1)?.checkpoint
  )
}

/** Folds the source up to `offset`, or as little further as its snapshot allows. Gives the offset reached. */
const foldSource = Effect.fnUntraced(function*(url: string, into: Table, options: RecordOptions, offset: number) {
  let reached = 0
  let target = offset
  yield* Stream.runForEachWhile(
    Replicator.events(url),
    Effect.fnUntraced(function*(event) {
      if (event._tag === "SnapshotStarted") yield* into.clear
      else if (event._tag === "Records") yield* Effect.flatMap(resolveRecords(options, event.entities), into.write)
      else if (event._tag === "UpToDate") return false
      else if (event._tag === "Changes") reached = countAt(yield* applyUpTo(into, options, event.entities, target))
      else {
        const { checkpoint } = event
        reached = countAt(checkpoint)
        // A snapshot of the user's own tables is exact only once the feed has been replayed up to its mark.
        target = Math.max(offset, checkpoint._tag === "Offset" && parseMark(checkpoint.history)?.end || reached)
      }
      return !("checkpoint" in event) || reached < target
    })
  )
  return reached
})

/** Brings a copy of the replica up to `offset`. False if the source no longer has the changes in between. */
const rollForward = Effect.fnUntraced(
  function*(url: string, copy: Table, options: RecordOptions, checkpoint: Checkpoint, offset: number) {
    let reached = countAt(checkpoint)
    yield* Stream.runForEachWhile(Replicator.events(url, { checkpoint }), (event) =>
      event._tag === "Changes"
        ? Effect.map(applyUpTo(copy, options, event.entities, offset), (last) => {
          reached = countAt(last)
          return reached < offset
        })
        : Effect.succeed(false))
    return reached === offset
  }
)

/** A replica that is following has usually passed a trim by the time that it is copied again. */
const ATTEMPTS = 3

const compare = Effect.fnUntraced(
  function*(database: SinkDatabase, url: string, name: string, options: RecordOptions, emit: Emit<ReplicaDifference>) {
    const { query, sql } = database
    const scratch = Effect.fnUntraced(function*() {
      const table = `datareplication_${randomToken()}`
      const bytes = sql.literal(sql.onDialectOrElse({ pg: () => "BYTEA", orElse: () => "BLOB" }))
      yield* Effect.acquireRelease(
        query(
          sql`CREATE TEMPORARY TABLE ${sql(table)} (key TEXT UNIQUE, content_type TEXT, body ${bytes}, version INTEGER)`
        ),
        () => Effect.ignore(query(sql`DROP TABLE ${sql(table)}`))
      )
      return { id: sql(table), records: recordTable(database, table) }
    })
    const copy = yield* scratch()
    const source = yield* scratch()

    // One statement sees the rows and their checkpoint at one moment. The row without a key carries the checkpoint.
    const copyReplica = Effect.gen(function*() {
      yield* copy.records.clear
      yield* query(sql`INSERT INTO ${copy.id} SELECT key, content_type, body, NULL FROM ${sql(name)}
        UNION ALL SELECT NULL, checkpoint, NULL, version FROM ${sql(`${name}_state`)}`)
      const [state] = yield* query(sql`DELETE FROM ${copy.id} WHERE key IS NULL RETURNING version, content_type`)
      return Option.getOrUndefined(yield* checkpointIn(name, state?.[0], state?.[1]))
    })

    let offset = 0
    for (let attempt = 0, before: number | undefined; attempt < ATTEMPTS; attempt++) {
      const checkpoint = yield* copyReplica
      if (before === countAt(checkpoint)) break
      before = countAt(checkpoint)
      yield* checkBinding(url, checkpoint)
      offset = yield* foldSource(url, source.records, options, before)
      if (!checkpoint || before >= offset || (yield* rollForward(url, copy.records, options, checkpoint, offset))) break
    }

    const differences = yield* scratch()
    yield* query(sql`INSERT INTO ${differences.id} (key, content_type)
      SELECT s.key, CASE WHEN c.key IS NULL THEN 'missing' ELSE 'different' END
      FROM ${source.id} s LEFT JOIN ${copy.id} c ON c.key = s.key
      WHERE c.key IS NULL OR c.content_type <> s.content_type OR c.body <> s.body
      UNION ALL SELECT key, 'extra' FROM ${copy.id} c WHERE NOT EXISTS (SELECT 1 FROM ${source.id} s WHERE s.key = c.key)`)
    for (let after: string | undefined, isLast = false; !isLast;) {
      const found = yield* query<readonly [string, ReplicaDifference["problem"]]>(sql`SELECT key, content_type
        FROM ${differences.id} WHERE key >= ${after ?? ""} ORDER BY key LIMIT ${KEYS_PER_READ + 1}`)
      yield* emit(
        found.slice(0, KEYS_PER_READ).map(([key, problem]) => ({ key, problem, offset: Offset.fromCount(offset) }))
      )
      after = found[KEYS_PER_READ]?.[0]
      isLast = after === undefined
    }
  },
  Effect.scoped
)

/** The keys at which the replica in a table differs from its source. */
export const compareWithSource = (url: string, table: string, options: RecordOptions) =>
  fromBatches((emit: Emit<ReplicaDifference>) =>
    Effect.flatMap(SqlClient, (client) => {
      const database = sinkDatabase(client)
      const work = compare(database, url, table, options, emit)
      // Temporary tables belong to a connection. SQLite's client has only one, and a transaction would lock its file.
      return client.onDialectOrElse({ sqlite: () => work, orElse: () => database.transaction(work) })
    })
  )
