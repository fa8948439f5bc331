import type { ServerOptions } from "effect-datareplication/server"
import { ReplicationServer } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import type { Capture } from "../../src/capture/internal/Capture.js"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { withStream } from "../../src/log/append/recovery.js"
import { repositories } from "../../src/storage/internal/storeServices.js"

/** The stored record of a capture. */
export const storedCapture = (name = "a/b") =>
  Effect.flatMap(repositories, (store) => Effect.map(capturesOf(store)!.get(name), (capture) => capture!))

export const updateCapture = (fields: Partial<Capture>, name = "a/b") =>
  Effect.flatMap(repositories, (store) => withStream(store, name, () => capturesOf(store)!.update(name, fields)))

/** Starts one more server's background work, which logs into `lines`. */
export const startNode = (lines: Array<string>, options: ServerOptions = {}) =>
  ReplicationServer.router(options).pipe(
    Effect.provide(Logger.replace(Logger.defaultLogger, Logger.make(({ message }) => lines.push(String(message))))),
    Logger.withMinimumLogLevel(LogLevel.Debug)
  )
