import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import { quoted } from "../../internal/safeText.js"
import { summarize } from "../../internal/workers.js"

const FIRST_PAUSE_MILLIS = 60_000
const LONGEST_PAUSE_MILLIS = 60 * 60_000
/** A large table that cannot be read to its end must not be read over and over. */
const PAUSE_PER_FAILED_MILLISECOND = 4

/** Remembers, for one kind of work in this process, the streams that are left alone for now. */
export class Postponements {
  private readonly times = new Map<string, number>()
  private readonly pauses = new Map<string, number>()
  private readonly what: string

  /** `what` starts a line of the log, as in "Auditing". */
  constructor(what: string) {
    this.what = what
  }

  /** The time before which a stream is left alone. */
  until(name: string): number {
    return this.times.get(name) ?? 0
  }

  postpone(name: string, until: number): void {
    this.times.set(name, until)
  }

  forget(name: string): void {
    this.times.delete(name)
    this.pauses.delete(name)
  }

  /** Runs work that is due about every `periodMillis`. A failure is logged, and postpones the stream by twice as much as the last. */
  attempt(name: string, periodMillis: number, work: Effect.Effect<void, unknown>): Effect.Effect<void> {
    return Effect.gen(this, function*() {
      const startedAt = Date.now()
      const exit = yield* Effect.exit(work)
      const lastPause = this.pauses.get(name)
      this.pauses.delete(name)
      if (exit._tag === "Success" || Cause.isInterruptedOnly(exit.cause)) return
      const backOff = lastPause === undefined ? Math.min(periodMillis, FIRST_PAUSE_MILLIS) : lastPause * 2
      const pause = Math.min(backOff, LONGEST_PAUSE_MILLIS)
      this.pauses.set(name, pause)
      this.postpone(name, Date.now() + Math.max(pause, (Date.now() - startedAt) * PAUSE_PER_FAILED_MILLISECOND))
      const warning = `${this.what} ${quoted(name)} failed, and will be tried again: ${summarize(exit.cause)}`
      yield* Effect.annotateLogs(Effect.logWarning(warning), { stream: name })
    })
  }
}
