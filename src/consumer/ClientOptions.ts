import * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import type { HttpError } from "../model/errors.js"
import { CLIENT_LIMITS } from "../wire/entityReader.js"

/** What every client takes. */
export interface ClientOptions {
  /**
   * The whole `Authorization` value, such as `Bearer …`. An effect is run for every request, so it can refresh a token.
   */
  readonly authorization?: Redacted.Redacted<string> | Effect.Effect<Redacted.Redacted<string>, unknown> | undefined
  /** More request headers. They count as credentials. */
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** Credentials go to the origin of the URL that you pass, and to these. */
  readonly trustedOrigins?: ReadonlyArray<string> | undefined
  /**
   * When to repeat a request after a transient failure. It starts afresh whenever a read gets further. The default
   * backs off from 100 ms with jitter, six times; a live read goes on for ever, at most 5 s apart.
   */
  readonly retry?: Schedule.Schedule<unknown, HttpError> | undefined
  /**
   * How long a follower that has been answered before goes on through refusals: 401, 403, 404, or a failure of the
   * `authorization` effect. It rides out an expired token and a stream that is made again. Defaults to one minute.
   */
  readonly refusalGrace?: Duration.DurationInput | undefined
  /** How long a server may send nothing. Defaults to 30 seconds. */
  readonly idleTimeout?: Duration.DurationInput | undefined
  /** The most redirects for one request. Defaults to 10. */
  readonly maxRedirects?: number | undefined
  /** The largest body that is held in memory; `StreamingPage.events` holds none. Defaults to 128 MiB. */
  readonly maxEntityBytes?: number | undefined
  /** The largest header block of one entity. Defaults to 64 KiB. */
  readonly maxHeaderBytes?: number | undefined
  /** The largest page or other response. Defaults to 1 GiB. */
  readonly maxPageBytes?: number | undefined
  /** The most that one compressed response may unpack to. Defaults to 256 MiB. */
  readonly maxDecompressedBytes?: number | undefined
}

/** The options of clients that read snapshot indexes. */
export interface IndexOptions extends ClientOptions {
  /** The largest snapshot index. Defaults to 64 MiB. */
  readonly maxIndexBytes?: number | undefined
}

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
