import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as LogLevel from "effect/LogLevel"

/** The level of routine events in the log. A library keeps them to debugging; `serve` raises it. */
export const routineLogLevel = FiberRef.unsafeMake<LogLevel.LogLevel>(LogLevel.Debug)

/** Logs a routine event, with fields for a structured log. */
export const logRoutine = (message: string, fields: Record<string, unknown>): Effect.Effect<void> =>
  Effect.annotateLogs(
    Effect.flatMap(FiberRef.get(routineLogLevel), (level) => Effect.logWithLevel(level, message)),
    fields
  )
