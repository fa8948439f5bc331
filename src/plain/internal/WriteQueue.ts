// Stores a publisher's writes in the order of the calls. A request that got no answer may still be on its way, and would
// overwrite a later write. So nothing is sent until the write before it is settled, which it is once:
//
//   - the server has acknowledged it, after which its content IDs are known and any late copy is skipped; or
//   - the server has refused it, and no copy can be on its way or would fare better.
//
// A write that has run out of retries is settled by the next one, so an idle publisher runs nothing.
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { preparePublish } from "../../consumer/stream/writeRequests.js"
import type { WriteError } from "../../consumer/StreamClientTypes.js"
import type { Http } from "../../http/internal/Http.js"
import type { Change } from "../../model/Entity.js"
import type { HttpError } from "../../model/errors.js"
import { contentIdSource } from "../../wire/entities/contentIds.js"
import { runToPromise, withRuntime } from "./plainRuntime.js"
import { EMPTY_UPDATE } from "./writes.js"

/** Whether the request may have been stored, or may yet be. */
const leavesDoubt = (error: HttpError) => error.isTransient && error.status !== 429

/** Whether every copy of the request is refused, whatever its token and whenever it arrives. */
const isRefusedForGood = (error: WriteError) =>
  error._tag === "HttpError" && error.status !== undefined && error.status >= 400 && !error.isTransient
  && error.status !== 401 && error.status !== 403

/** The writes of one publisher. */
export class WriteQueue {
  /** Resolves when all earlier writes have had their turn. */
  private earlier: Promise<unknown> = Promise.resolve()
  /** The last write, if a copy of it may still be on its way. */
  private inDoubt: ReadonlyArray<Change> | undefined

  constructor(private readonly http: Http, private readonly url: string) {}

  /** The signal withdraws a write that has not been sent. After that, it only releases the caller. */
  async write(changes: ReadonlyArray<Change>, signal: AbortSignal | undefined): Promise<void> {
    signal?.throwIfAborted()
    const written = this.earlier.then(async () => {
      if (this.inDoubt) await runToPromise(withRuntime(this.settle(this.inDoubt)), signal)
      this.inDoubt = undefined
      signal?.throwIfAborted()
      await runToPromise(withRuntime(this.send(changes)))
    })
    this.earlier = written.catch(() => undefined)
    await runToPromise(Effect.promise(() => written), signal)
  }

  private send(changes: ReadonlyArray<Change>): Effect.Effect<void, WriteError> {
    const nextId = contentIdSource(Date.now(), changes.length)
    const identified = changes.map((change) => ({ ...change, contentId: nextId() }))
    // The schedule sees every transient failure, also one that is followed by a refusal.
    const retry = Schedule.tapInput(this.http.settings.retry, (error: HttpError) =>
      Effect.sync(() => {
        if (leavesDoubt(error) && identified.length > 0) this.inDoubt = identified
      }))
    return Effect.map(this.publish(identified, { ...this.http, settings: { ...this.http.settings, retry } }), () => {
      this.inDoubt = undefined
    })
  }

  /**
   * Sends the write again. It may be one that never gets through, as when a proxy hangs up on its size, so after that
   * its content IDs are used up by updates that change nothing.
   */
  private settle(changes: ReadonlyArray<Change>): Effect.Effect<unknown, WriteError> {
    return Effect.catchAll(this.publish(changes), (error) =>
      isRefusedForGood(error)
        ? Effect.void
        : this.publish(changes.map((change) => ({ ...change, operation: "PATCH", body: EMPTY_UPDATE }))))
  }

  private publish(changes: ReadonlyArray<Change>, http = this.http): Effect.Effect<unknown, WriteError> {
    return Effect.flatten(preparePublish(http, this.url, changes))
  }
}
