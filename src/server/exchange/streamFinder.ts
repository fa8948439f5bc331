import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { makeWorkers } from "../../internal/workers.js"
import { findInBucket, findStream } from "../../log/streams/streamRecords.js"
import { hasHead, headNameOf } from "../../log/streams/tenantStreams.js"
import type { RepositoryError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"

/** Finds a stream as it is at some moment after the call. */
export type FindStream = (name: string) => Effect.Effect<StreamRecord | undefined, RepositoryError>

type Answer = Deferred.Deferred<StreamRecord | undefined, RepositoryError>

/** One batch may wake thousands of tenants' followers. So the calls that come together for a bucket share a statement. */
export const makeStreamFinder = Effect.fnUntraced(function*(store: Repositories) {
  const knownHeads = new Set<string>()
  const waiting = new Map<string, Map<string, Answer>>()
  const findWaiting = yield* makeWorkers(
    "Reading tenants",
    Effect.fnUntraced(function*(head: string) {
      const asked = [...waiting.get(head) ?? []]
      waiting.delete(head)
      const exit = yield* Effect.exit(findInBucket(store, asked.map(([name]) => name)))
      for (const [index, [, answer]] of asked.entries()) {
        Deferred.unsafeDone(answer, Exit.map(exit, (streams) => streams[index]))
      }
    })
  )

  const findTogether = (head: string, name: string) =>
    Effect.fiberIdWith((fiberId) => {
      const asked = waiting.get(head) ?? new Map<string, Answer>()
      const answer: Answer = asked.get(name) ?? Deferred.unsafeMake(fiberId)
      waiting.set(head, asked.set(name, answer))
      findWaiting(head)
      return Deferred.await(answer)
    })

  const findAlone: FindStream = (name) =>
    Effect.tap(findStream(store, name), (stream) => {
      if (stream && hasHead(stream)) knownHeads.add(stream.head.name)
      else if (!stream?.tenants) knownHeads.delete(headNameOf(name))
    })

  const find: FindStream = (name) => {
    const head = headNameOf(name)
    if (!knownHeads.has(head)) return findAlone(name)
    return Effect.flatMap(
      findTogether(head, name),
      (found) => found && hasHead(found) ? Effect.succeed(found) : findAlone(name)
    )
  }
  return find
})
