import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { CLIENT_LIMITS } from "../../wire/entities/entityReader.js"
import type { IndexOptions } from "../ClientOptions.js"

/** A mebibyte. */
export const MIB = 1024 * 1024

/** From 100 ms to about 4 seconds between attempts, without end. */
export const backoff = Schedule.exponential("100 millis").pipe(
  Schedule.union(Schedule.spaced("4 seconds")),
  Schedule.jittered
)

/** The options with their defaults. */
export const clientSettings = (options: IndexOptions) => ({
  retry: options.retry ?? Schedule.intersect(backoff, Schedule.recurs(6)),
  liveRetry: options.retry ?? backoff,
  refusalMillis: Duration.toMillis(options.refusalGrace ?? "1 minute"),
  canRenew: Effect.isEffect(options.authorization),
  idleMillis: Duration.toMillis(options.idleTimeout ?? "30 seconds"),
  maxRedirects: options.maxRedirects ?? 10,
  maxEntityBytes: options.maxEntityBytes ?? CLIENT_LIMITS.maxEntityBytes,
  maxHeaderBytes: options.maxHeaderBytes ?? CLIENT_LIMITS.maxHeaderBytes,
  maxPageBytes: options.maxPageBytes ?? 1024 * MIB,
  maxDecompressedBytes: options.maxDecompressedBytes ?? 256 * MIB,
  maxIndexBytes: options.maxIndexBytes ?? 64 * MIB
})

/** The options with their defaults. */
export type ClientSettings = ReturnType<typeof clientSettings>
