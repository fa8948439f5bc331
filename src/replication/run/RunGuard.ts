// Two runs that write to one replica would apply changes twice. So the run that started last owns the replica: it has
// taken the replica over, and every earlier run fails at its next step.
//
// `RunGuard` enforces this among the runs of one process. A SQL sink also keeps its owner in the database
// (sql/replicaState.ts), because another process cannot see this guard.
import * as Effect from "effect/Effect"
import { quoted } from "../../internal/safeText.js"

/** What a run is told when a later one owns its replica. A replica in a database is named by its table. */
export const describeTakeover = (table?: string): string => {
  const replica = table === undefined ? "the replica" : `the replica ${quoted(table)}`
  return `${replica} has been taken over by another run`
}

/** Knows which run owns a replica. Steps and takeovers run one at a time, so a takeover never splits a step. */
export class RunGuard {
  private readonly oneAtATime = Effect.unsafeMakeSemaphore(1).withPermits(1)
  private owner: symbol | undefined

  /** Waits for any step under way, and runs `prepare`. Only if that succeeds does `run` become the owner. */
  takeOver<A, E, R>(run: symbol, prepare: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> {
    const becomeOwner = Effect.sync(() => {
      this.owner = run
    })
    return this.oneAtATime(Effect.zipLeft(prepare, becomeOwner))
  }

  /** Runs `step` if `run` is still the owner, and otherwise fails with `takenOver()`. */
  ifOwner<A, E, R, E2>(run: symbol, step: Effect.Effect<A, E, R>, takenOver: () => E2): Effect.Effect<A, E | E2, R> {
    return this.oneAtATime(
      Effect.suspend((): Effect.Effect<A, E | E2, R> => this.owner === run ? step : Effect.failSync(takenOver))
    )
  }
}

// A user's own sink has no member for a guard, and it is not ours to add one: the object may be frozen. Its identity is
// all that two runs into it have in common.
const guardsOfUserSinks = new WeakMap<object, Map<string, RunGuard>>()

/** The guard of a user's own sink. There is one for each stream, since several streams may share one set of handlers. */
export const guardOfUserSink = (sink: object, stream: string): RunGuard => {
  const byStream = guardsOfUserSinks.get(sink) ?? new Map<string, RunGuard>()
  const guard = byStream.get(stream) ?? new RunGuard()
  byStream.set(stream, guard)
  guardsOfUserSinks.set(sink, byStream)
  return guard
}
