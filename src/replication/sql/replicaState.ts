import type { SqlClient } from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { randomToken } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { Checkpoint } from "../../model/Checkpoint.js"
import { RepositoryError } from "../../model/errors.js"

const FORMAT_VERSION = 1
const decodeStored = Schema.decodeUnknown(Schema.parseJson(Checkpoint))

/** A transaction whose failed commit, as on a full disk, is a typed error. `withTransaction` makes that a defect. */
export const inTransaction =
  (sql: SqlClient) => <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | SqlError, R> =>
    Effect.catchSomeDefect(
      sql.withTransaction(effect),
      (defect) => defect instanceof SqlError ? Option.some(Effect.fail(defect)) : Option.none()
    )

/** Reads a row of a replica's state table. */
export const checkpointIn = (
  table: string,
  version: unknown,
  stored: unknown
): Effect.Effect<Option.Option<Checkpoint>, RepositoryError> => {
  const failure = (reason: RepositoryError["reason"], detail: string) =>
    new RepositoryError({ reason, detail: `the replica ${quoted(table)} ${detail}` })
  if (Number(version) > FORMAT_VERSION) return failure("NewerFormat", "was written by a newer release; upgrade")
  if (stored === undefined || stored === null) return Effect.succeedNone
  return Effect.orElseFail(Effect.asSome(decodeStored(stored)), () => failure("Failed", "has a damaged checkpoint"))
}

/**
 * A replica's checkpoint, and the run that may write it. The owner column holds that run's token and the number of its
 * last step, so that a step whose commit went unanswered can be repeated without being applied twice.
 */
export const replicaState = (sql: SqlClient, table: string) => {
  const state = sql(`${table}_state`)
  let token = randomToken()
  let steps = 0
  const row = Effect.map(sql`SELECT version, owner, checkpoint FROM ${state}`.values, (rows) => rows[0])
  const peek = Effect.flatMap(row, (found) => checkpointIn(table, found?.[0], found?.[2]))

  /** Takes the replica over, so that an earlier run that is still alive cannot apply a change a second time. */
  const claim = <E, R>(prepare: Effect.Effect<unknown, E, R>) =>
    inTransaction(sql)(Effect.gen(function*() {
      token = randomToken()
      steps = 0
      yield* sql`UPDATE ${state} SET owner = ${`${token}:0`}`
      if (!(yield* row)) {
        yield* sql`INSERT INTO ${state} (id, version, owner) VALUES (1, ${FORMAT_VERSION}, ${`${token}:0`})`
      }
      return yield* Effect.zipLeft(peek, prepare)
    }))

  /** Runs `write` and stores the checkpoint, if there is one, in one transaction. */
  const step = <E, R>(checkpoint: Checkpoint | undefined, write: Effect.Effect<unknown, E, R>) =>
    Effect.gen(function*() {
      const [before, after] = [`${token}:${steps}`, `${token}:${steps + 1}`]
      // The update comes first because it takes the row's lock.
      yield* sql`UPDATE ${state} SET owner = owner`
      const [, owner, stored] = (yield* row) ?? []
      if (owner === after && checkpoint && stored === JSON.stringify(checkpoint)) return
      if (owner !== before && owner !== after) {
        const detail = `the replica ${quoted(table)} has been taken over by another run`
        return yield* new RepositoryError({ reason: "Failed", detail })
      }
      const next = checkpoint ? sql`${JSON.stringify(checkpoint)}` : sql`checkpoint`
      yield* sql`UPDATE ${state} SET owner = ${after}, checkpoint = ${next}`
      yield* write
    }).pipe(inTransaction(sql), Effect.tap(() => void steps++))

  return { peek, claim, step }
}
