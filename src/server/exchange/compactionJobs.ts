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
  /** How many requests wait for it. */
  waiting: number
}

/** Compactions that outlive their requests, which a proxy may cut off. One runs at a time, to keep memory bounded. */
export const makeCompactionJobs = Effect.fnUntraced(function*(store: Repositories, options: FoldOptions) {
  const fork = yield* FiberSet.makeRuntime<never>()
  const oneAtATime = yield* Effect.makeSemaphore(1)
  const jobs = new Map<string, Job>()

  const start = (key: string, work: Compacting): Job => {
    // It yields first, so that the job is in `jobs` before it can end and remove itself.
    const fiber = fork(
      Effect.yieldNow().pipe(
        Effect.zipRight(oneAtATime.withPermits(1)(work)),
        Effect.ensuring(Effect.sync(() => jobs.delete(key))),
        Effect.interruptible
      )
    )
    const job: Job = { fiber, waiting: 0 }
    jobs.set(key, job)
    return job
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
    // If nobody waits for the running job, its request was cut off, and this one is taken for the retry. Otherwise this is
    // a new request, whose snapshot must hold all that was published before it, so it needs a job that starts later.
    if (running && running.waiting > 0) yield* Fiber.await(running.fiber)
    const job = jobs.get(key) ?? start(key, compact(store, { ...options, skipUnfoldable }, name))
    return yield* join(job)
  })
  return request
})
