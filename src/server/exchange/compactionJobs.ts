import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as FiberSet from "effect/FiberSet"
import type { FoldOptions } from "../../log/LogOptions.js"
import { compact } from "../../log/snapshots/compact.js"
import type { Repositories } from "../../storage/internal/storeServices.js"

/** Compacts a stream for a request. */
export type RequestCompaction = (name: string, skipUnfoldable: boolean) => ReturnType<typeof compact>

type Compacting = ReturnType<typeof compact>

interface Job {
  readonly fiber: Fiber.Fiber<Effect.Effect.Success<Compacting>, Effect.Effect.Error<Compacting>>
  waiting: number
}

/** Compactions that outlive their requests, which a proxy may cut off. One runs at a time, to keep memory bounded. */
export const makeCompactionJobs = Effect.fnUntraced(function*(store: Repositories, options: FoldOptions) {
  const fork = yield* FiberSet.makeRuntime<never>()
  const turns = yield* Effect.makeSemaphore(1)
  const jobs = new Map<string, Job>()

  const start = (key: string, work: Compacting): Job => {
    const fiber = fork(
      Effect.yieldNow().pipe(
        Effect.zipRight(turns.withPermits(1)(work)),
        Effect.ensuring(Effect.sync(() => jobs.delete(key))),
        Effect.interruptible
      )
    )
    return jobs.set(key, { fiber, waiting: 0 }).get(key)!
  }
  const join = (job: Job) =>
    Effect.acquireUseRelease(
      Effect.sync(() => job.waiting++),
      () => Fiber.join(job.fiber),
      () => Effect.sync(() => job.waiting--)
    )

  const request: RequestCompaction = Effect.fnUntraced(function*(name, skipUnfoldable) {
    const key = `${skipUnfoldable} ${name}`
    const running = jobs.get(key)
    // With its first request still waiting, this is no repeat, and is owed all that was published before it.
    if (running && running.waiting > 0) yield* Fiber.await(running.fiber)
    return yield* join(jobs.get(key) ?? start(key, compact(store, { ...options, skipUnfoldable }, name)))
  })
  return request
})
