import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { SinkDatabase } from "../../database/Database.js"
import { randomToken } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { Checkpoint } from "../../model/Checkpoint.js"
import { RepositoryError } from "../../model/errors.js"
import { describeTakeover } from "../run/RunGuard.js"
import type { Bookkeeping } from "./bookkeeping.js"

const decodeStored = Schema.decodeUnknown(Schema.parseJson(Checkpoint))

/** Reads a row of a replica's state table. */
export const checkpointIn = (
  names: Bookkeeping,
  version: unknown,
  stored: unknown
): Effect.Effect<Option.Option<Checkpoint>, RepositoryError> => {
  const failure = (reason: RepositoryError["reason"], detail: string) =>
    new RepositoryError({ reason, detail: `the replica ${quoted(names.replica)} ${detail}` })
  if (Number(version) > names.version) return failure("NewerFormat", "was written by a newer release; upgrade")
  if (stored === undefined || stored === null) return Effect.succeedNone
  return Effect.orElseFail(Effect.asSome(decodeStored(stored)), () => failure("Failed", "has a damaged checkpoint"))
}

/**
 * A replica's checkpoint, and the run that may write it. The owner column holds that run's token and the number of its
 * last step, so that a step whose commit went unanswered can be repeated without being applied twice.
 */
export const replicaState = ({ query, sql, transaction }: SinkDatabase, names: Bookkeeping) => {
  const state = sql(names.state)
  let token = randomToken()
  let steps = 0
  const hasReturning = sql.onDialectOrElse({ pg: () => true, orElse: () => false })
  const row = Effect.map(query(sql`SELECT version, owner, checkpoint FROM ${state}`), (rows) => rows[0])
  const peek = Effect.flatMap(row, (found) => checkpointIn(names, found?.[0], found?.[2]))
  /** Keeps every other writer of the replica waiting until the current transaction ends. */
  const lock = Effect.asVoid(query(sql`UPDATE ${state} SET owner = owner`))

  /** Takes the replica over, so that an earlier run that is still alive cannot apply a change a second time. */
  const claim = <A, E, R>(prepare: (checkpoint: Option.Option<Checkpoint>) => Effect.Effect<A, E, R>) =>
    transaction(Effect.gen(function*() {
      token = randomToken()
      steps = 0
      yield* query(sql`UPDATE ${state} SET owner = ${`${token}:0`}`)
      if (!(yield* row)) {
        yield* query(sql`INSERT INTO ${state} (id, version, owner) VALUES (1, ${names.version}, ${`${token}:0`})`)
      }
      return yield* Effect.flatMap(peek, prepare)
    }))

  /** Locks the replica, and fails unless it is still this run's. It gives the row. */
  const lockAsOwner = Effect.gen(function*() {
    yield* lock
    const [, owner, stored] = (yield* row) ?? []
    if (owner === `${token}:${steps}` || owner === `${token}:${steps + 1}`) return { owner, stored }
    return yield* new RepositoryError({ reason: "Failed", detail: describeTakeover(names.replica) })
  })

  /** Runs `write` and stores the checkpoint, if there is one, in one transaction. */
  const step = <E, R>(checkpoint: Checkpoint | undefined, write: Effect.Effect<unknown, E, R>) =>
    Effect.gen(function*() {
      const after = `${token}:${steps + 1}`
      const next = checkpoint ? sql`${JSON.stringify(checkpoint)}` : sql`checkpoint`
      const advance = sql`UPDATE ${state} SET owner = ${after}, checkpoint = ${next}`
      // The row is nearly always as this run has left it, and then one statement locks, checks and writes it.
      const isAdvanced = hasReturning
        && (yield* query(sql`${advance} WHERE owner = ${`${token}:${steps}`} RETURNING 1`)).length > 0
      if (!isAdvanced) {
        const { owner, stored } = yield* lockAsOwner
        if (owner === after && checkpoint && stored === JSON.stringify(checkpoint)) return
        yield* query(advance)
      }
      yield* write
    }).pipe(
      transaction,
      Effect.tap(() => {
        steps++
      })
    )

  /** Format 1 has none of the later columns. */
  const read = (column: "needs_reload" | "fresh_at") =>
    names.version === 1
      ? Effect.succeed(undefined)
      : Effect.map(query(sql`SELECT ${sql(column)} FROM ${state}`), (rows) => rows[0]?.[0] ?? undefined)

  return {
    peek,
    /** The run that took the replica over last, and the stream that it is a copy of. */
    holder: Effect.flatMap(row, (found) =>
      Effect.map(checkpointIn(names, found?.[0], found?.[2]), (checkpoint) => ({
        run: String(found?.[1]).split(":")[0],
        stream: Option.getOrUndefined(checkpoint)?.stream
      }))),
    lock,
    lockAsOwner,
    claim,
    step,
    /** Whether the table is known not to be what the checkpoint says. The checkpoint stays, since it names the stream. */
    needsReload: Effect.map(read("needs_reload"), (flag) => Number(flag) === 1),
    setNeedsReload: (isNeeded: boolean) =>
      names.version === 1
        ? Effect.void
        : Effect.asVoid(query(sql`UPDATE ${state} SET needs_reload = ${sql.literal(isNeeded ? "1" : "0")}`)),
    /** When the replica was last known to hold all that its source had, in epoch milliseconds. */
    freshAt: Effect.map(read("fresh_at"), (time) => time === undefined ? undefined : Number(time)),
    saveFreshAt: (epochMillis: number) =>
      Effect.asVoid(
        query(sql`UPDATE ${state} SET fresh_at = ${Math.floor(epochMillis)} WHERE owner LIKE ${`${token}:%`}`)
      )
  }
}

/** A replica's checkpoint, and the run that may write it. */
export type ReplicaState = ReturnType<typeof replicaState>
