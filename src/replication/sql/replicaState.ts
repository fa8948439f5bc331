import * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { SinkDatabase } from "../../database/Database.js"
import { randomToken } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { Checkpoint } from "../../model/Checkpoint.js"
import { RepositoryError } from "../../model/errors.js"
import { describeTakeover } from "../run/RunGuard.js"

const FORMAT_VERSION = 1
const decodeStored = Schema.decodeUnknown(Schema.parseJson(Checkpoint))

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
export const replicaState = ({ query, sql, transaction }: SinkDatabase, table: string) => {
  const state = sql(`${table}_state`)
  let token = randomToken()
  let steps = 0
  const row = Effect.map(query(sql`SELECT version, owner, checkpoint FROM ${state}`), (rows) => rows[0])
  const peek = Effect.flatMap(row, (found) => checkpointIn(table, found?.[0], found?.[2]))

  /** Takes the replica over, so that an earlier run that is still alive cannot apply a change a second time. */
  const claim = <E, R>(prepare: Effect.Effect<unknown, E, R>) =>
    transaction(Effect.gen(function*() {
      token = randomToken()
      steps = 0
      yield* query(sql`UPDATE ${state} SET owner = ${`${token}:0`}`)
      if (!(yield* row)) {
        yield* query(sql`INSERT INTO ${state} (id, version, owner) VALUES (1, ${FORMAT_VERSION}, ${`${token}:0`})`)
      }
      return yield* Effect.zipLeft(peek, prepare)
    }))

  /** Runs `write` and stores the checkpoint, if there is one, in one transaction. */
  const step = <E, R>(checkpoint: Checkpoint | undefined, write: Effect.Effect<unknown, E, R>) =>
    Effect.gen(function*() {
      const before = `${token}:${steps}`
      const after = `${token}:${steps + 1}`
      // The update comes first because it takes the row's lock.
      yield* query(sql`UPDATE ${state} SET owner = owner`)
      const [, owner, stored] = (yield* row) ?? []
      if (owner === after && checkpoint && stored === JSON.stringify(checkpoint)) return
      if (owner !== before && owner !== after) {
        const detail = describeTakeover(table)
        return yield* new RepositoryError({ reason: "Failed", detail })
      }
      const next = checkpoint ? sql`${JSON.stringify(checkpoint)}` : sql`checkpoint`
      yield* query(sql`UPDATE ${state} SET owner = ${after}, checkpoint = ${next}`)
      yield* write
    }).pipe(
      transaction,
      Effect.tap(() => {
        steps++
      })
    )

  return { peek, claim, step }
}
