import * as Context from "effect/Context"
import * as Effect from "effect/Effect"

/** Hears how far long work has got. Nobody listens, unless the CLI runs on a terminal. */
export class ProgressListener extends Context.Reference<ProgressListener>()("effect-datareplication/ProgressListener", {
  defaultValue: (): (step: string, count: number) => Effect.Effect<void> => () => Effect.void
}) {}

/** Says that `count` more things have been done in a step, whose name follows a number, as "rows read" does. */
export const reportProgress = (step: string, count: number): Effect.Effect<void> =>
  Effect.flatMap(ProgressListener, (listener) => listener(step, count))
