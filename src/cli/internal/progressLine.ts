import * as Effect from "effect/Effect"
import { ProgressListener } from "../../internal/progress.js"
import { clearStatus, formatCount, showStatus } from "./terminal.js"

/** Makes the function that adds to a step's count and gives its line. A step starts when the one before was last heard. */
export const makeProgressMeter = (startMillis: number) => {
  const steps = new Map<string, { readonly since: number; done: number }>()
  let lastMillis = startMillis
  return (name: string, count: number, nowMillis: number): string => {
    const step = steps.get(name) ?? { since: lastMillis, done: 0 }
    steps.set(name, step)
    step.done += count
    lastMillis = nowMillis
    const rate = step.done * 1000 / Math.max(1, nowMillis - step.since)
    return `${formatCount(step.done)} ${name}, ${rate < 10 ? rate.toFixed(1) : formatCount(rate)}/s`
  }
}

/** Shows the progress of some work in the status line, if stderr is a terminal, and removes it at the end. */
export const withProgress = <A, E, R>(work: Effect.Effect<A, E, R>): Effect.Effect<A, E, R> =>
  Effect.suspend(() => {
    if (!process.stderr.isTTY) return work
    const meter = makeProgressMeter(performance.now())
    const listener = (step: string, count: number) =>
      count === 0 ? Effect.void : showStatus(meter(step, count, performance.now()))
    return Effect.ensuring(Effect.provideService(work, ProgressListener, listener), Effect.sync(clearStatus))
  })
