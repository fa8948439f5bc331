// A repair writes the source's records as they are at the replica's checkpoint. It holds the replica's lock meanwhile, so
// a follower waits, and then goes on from that same checkpoint.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"
import { type SpilledTarget, spilledTarget } from "../columns/targets.js"
import { replicaState } from "../sql/replicaState.js"
import type { Comparison } from "./Comparison.js"
import { makeLaterChanges } from "./laterChanges.js"
import { changesBetween, countAt, historyOf } from "./SourceFold.js"

/** Writes what has been found wrong. It gives the reason if some of that could not be mended. */
export const repairReplica = Effect.fnUntraced(
  function*<E>(
    { checkpoint, database, findings, names, source }: Comparison,
    write: (target: SpilledTarget) => Effect.Effect<string | undefined, E>
  ) {
    const refusal = (detail: string) =>
      new RepositoryError({ reason: "Failed", detail: `the replica ${quoted(names.replica)} ${detail}` })
    const needsLoad = refusal("cannot go on from its checkpoint; replicating loads it again, which mends it")
    if (names.version === 1) {
      return yield* refusal("is kept by an older release; replicate it once with this one, and then repair it")
    }
    const later = yield* makeLaterChanges(database)
    const target = yield* spilledTarget(database)
    const catchUp = Effect.filterOrFail(
      checkpoint,
      (position) => position !== undefined && historyOf(position) === historyOf(source.position),
      () => needsLoad
    ).pipe(Effect.tap((position) => Effect.filterOrFail(source.advance(countAt(position)), Boolean, () => needsLoad)))

    // Most of the way is read before the lock is taken.
    const position = yield* catchUp
    if (position && !(yield* changesBetween(source.url, position, source.count, later.note))) return yield* needsLoad
    return yield* database.transaction(Effect.gen(function*() {
      yield* replicaState(database, names).lock
      const isBehindSource = countAt(yield* catchUp) < source.count
      let mustWait = 0
      yield* Stream.runForEach(
        findings.pages,
        Effect.fnUntraced(function*(page) {
          const keys = [...page.keys()]
          // What such a record was at the checkpoint is no longer known.
          const unknown = yield* later.load(isBehindSource ? keys : [])
          const records = yield* source.records.load(keys)
          mustWait += unknown.size
          yield* target.add(new Map(keys.filter((key) => !unknown.has(key)).map((key) => [key, records.get(key)])))
        })
      )
      const problem = yield* write(target)
      return mustWait > 0 ? `${mustWait} of its rows can be mended only once it has caught up` : problem
    }))
  }
)
