import { SqlClient } from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { Body } from "../model/Body.js"
import { randomToken } from "../model/bytes.js"
import { Checkpoint } from "../model/Checkpoint.js"
import type { FeedEntity } from "../model/Entity.js"
import { type BodyError, type FoldError, RepositoryError } from "../model/errors.js"
import { quoted } from "../model/text.js"
import { type RecordOptions, resolveChanges, resolveRecords } from "./records.js"
import type { ReplicaSink } from "./ReplicaSink.js"
import { createTables, recordTable } from "./replicaTables.js"

/** Where a SQL replica is, and what else to do in its transactions. */
export interface SqlSinkOptions<E = never, R = never> extends RecordOptions {
  /** The table `(key, content_type, body)`. `_staging` and `_state` tables stand beside it. Defaults to `replica`. */
  readonly table?: string | undefined
  /** Runs in the transaction that applies a batch. `records` is what each key is now: undefined if deleted. */
  readonly onChanges?:
    | ((
      changes: ReadonlyArray<FeedEntity>,
      records: ReadonlyMap<string, Body | undefined>
    ) => Effect.Effect<unknown, E, R>)
    | undefined
  /** Runs in the transaction that replaces the table with a snapshot. `records` reads the new table. */
  readonly onSnapshot?:
    | ((records: Stream.Stream<readonly [key: string, body: Body], SqlError>) => Effect.Effect<unknown, E, R>)
    | undefined
}

/** Every way in which a SQL sink can fail by itself. */
export type SqlSinkError = SqlError | RepositoryError | FoldError | BodyError

const FORMAT_VERSION = 1
const StoredCheckpoint = Schema.parseJson(Checkpoint)

/** `withTransaction` makes a failed commit, as on a full disk, a defect. */
const typedSqlErrors = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Effect.catchSomeDefect(
    effect,
    (defect) => defect instanceof SqlError ? Option.some(Effect.fail(defect)) : Option.none()
  )

const make = Effect.fnUntraced(function*<E, R>(options: SqlSinkOptions<E, R>) {
  const { onChanges, onSnapshot, table = "replica" } = options
  const sql = (yield* SqlClient).withoutTransforms()
  const replica = recordTable(sql, table), staging = recordTable(sql, `${table}_staging`)
  const state = sql(`${table}_state`)
  const failure = (reason: RepositoryError["reason"], detail: string) =>
    new RepositoryError({ reason, detail: `the replica ${quoted(table)} ${detail}` })
  yield* createTables(sql, [table, `${table}_staging`], `${table}_state`)
  let owner = randomToken()

  const readState = Effect.map(sql`SELECT version, owner, checkpoint FROM ${state}`.values, (rows) => rows[0])

  /** Takes the replica over, so that an earlier run that is still alive cannot apply a change a second time. */
  const claim = Effect.gen(function*() {
    owner = randomToken()
    yield* sql`UPDATE ${state} SET owner = ${owner}`
    const [version, , stored] = (yield* readState) ?? []
    if (version === undefined) {
      yield* sql`INSERT INTO ${state} (id, version, owner) VALUES (1, ${FORMAT_VERSION}, ${owner})`
    }
    if (Number(version) > FORMAT_VERSION) {
      return yield* failure("NewerFormat", "was written by a newer release; upgrade")
    }
    if (stored === undefined || stored === null) return Option.none()
    return Option.some(
      yield* Effect.orElseFail(
        Schema.decodeUnknown(StoredCheckpoint)(stored),
        () => failure("Failed", "has a damaged checkpoint")
      )
    )
  })

  const asOwner = <E2, R2>(checkpoint: Checkpoint | undefined, write: Effect.Effect<unknown, E2, R2>) =>
    Effect.gen(function*() {
      // The update comes first because it takes the row's lock.
      const next = checkpoint ? sql`${JSON.stringify(checkpoint)}` : sql`checkpoint`
      yield* sql`UPDATE ${state} SET checkpoint = ${next} WHERE owner = ${owner}`
      if ((yield* readState)?.[1] !== owner) return yield* failure("Failed", "has been taken over by another run")
      yield* write
    }).pipe(sql.withTransaction, typedSqlErrors)

  const allRecords = Stream.paginateChunkEffect(
    undefined,
    (after: string | undefined) =>
      Effect.map(
        replica.page(after),
        (records) => [Chunk.unsafeFromArray(records), Option.fromNullable(records.at(-1)?.[0])]
      )
  )

  const sink: ReplicaSink<E | SqlSinkError, R> = {
    checkpoint: claim.pipe(sql.withTransaction, typedSqlErrors),
    beginSnapshot: asOwner(undefined, staging.clear),
    addRecords: (entities) =>
      Effect.flatMap(resolveRecords(options, entities), (records) => asOwner(undefined, staging.write(records))),
    // Rows are copied, not the table renamed, so that the user's indexes, views and grants stay.
    commitSnapshot: (checkpoint) =>
      asOwner(
        checkpoint,
        Effect.all([
          replica.clear,
          replica.copyFrom(`${table}_staging`),
          staging.clear,
          Effect.suspend(() => onSnapshot?.(allRecords) ?? Effect.void)
        ])
      ),
    applyChanges: (changes, checkpoint) =>
      asOwner(
        checkpoint,
        Effect.gen(function*() {
          const records = yield* resolveChanges(options, changes, replica.load)
          yield* replica.write(records)
          if (onChanges) yield* onChanges(changes, records)
        })
      )
  }
  return sink
})

/** A replica in a SQL table. A batch, its checkpoint and your own statements commit together. */
export const SqlSink = {
  /** A sink on the `SqlClient` that you provide. It creates its tables on SQLite and PostgreSQL. */
  make: <E = never, R = never>(
    options: SqlSinkOptions<E, R> = {}
  ): Effect.Effect<ReplicaSink<E | SqlSinkError, R>, SqlError, SqlClient> => make(options)
}
