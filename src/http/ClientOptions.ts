import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type * as Schedule from "effect/Schedule"
import type { HttpError } from "../model/errors.js"

/** What every client takes. */
export interface ClientOptions {
  /**
   * The whole `Authorization` value, such as `Bearer …`. An effect is run for every request, so it can refresh a token.
   * After a 401 it is run again, and if it gives another value, the request is repeated with that at once.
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
