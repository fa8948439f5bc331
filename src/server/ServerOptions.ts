import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import type * as Duration from "effect/Duration"
import type * as Effect from "effect/Effect"
import type * as Redacted from "effect/Redacted"
import type { EntityLimitOptions, FoldOptions } from "../log/LogOptions.js"

/** What a request wants to do. */
export interface Access {
  readonly request: HttpServerRequest
  /** `bucket/stream`, or undefined for the metrics. */
  readonly stream: string | undefined
  readonly kind: "read" | "write"
}

/** The options of the server. */
export interface ServerOptions<R = never> extends FoldOptions, EntityLimitOptions {
  /** The public URL that the router is mounted at, for links. Defaults to each request's `Host`, over http. */
  readonly baseUrl?: string | undefined
  /** The bearer token that reads need. The write token reads too. */
  readonly readToken?: Redacted.Redacted<string> | undefined
  /** The bearer token that writes need. */
  readonly writeToken?: Redacted.Redacted<string> | undefined
  /** Decides every request, in place of the tokens. `jwtAuthorize` makes one that goes by JSON Web Tokens. */
  readonly authorize?: ((access: Access) => Effect.Effect<boolean, never, R>) | undefined
  /** Refuses every write, whatever its token. Defaults to false. */
  readonly readOnly?: boolean | undefined
  /** Serves the list of streams at `/streams`, and a page that shows them at `/`. Defaults to false. */
  readonly listing?: boolean | undefined
  /** Who may write while there is no write token. Defaults to direct clients on the loopback interface. */
  readonly anonymousWrites?: "loopback" | "never" | "always" | undefined
  /**
   * The origins whose web pages may use the server. By default all may read, except a captured stream of many tables, and
   * none may write without a token.
   */
  readonly corsOrigins?: ReadonlyArray<string> | undefined
  /**
   * The host names that a request without a token may have, besides addresses, `localhost` and that of `baseUrl`. It
   * keeps out a web page whose own name has been pointed at this server. Defaults to any.
   */
  readonly allowedHosts?: ReadonlyArray<string> | undefined
  /**
   * Whether to assign pages for every stream in the background, for producers that only publish. Defaults to false.
   * Captured tables are carried either way.
   */
  readonly assignPages?: boolean | undefined
  /**
   * How often each captured stream is compared with its table, and repaired where it differs. A standby never does.
   * Defaults to one day.
   */
  readonly auditEvery?: Duration.DurationInput | "off" | undefined
  /** The leader's base URL. It makes this node a standby, which writes nothing and serves nothing stale. */
  readonly leader?: string | undefined
  /** The largest append or published page. Defaults to 96 MiB. */
  readonly maxRequestBytes?: number | undefined
  /** How many bytes all uploads may hold together. Past it they go on one at a time. Defaults to 128 MiB. */
  readonly maxUploadBytes?: number | undefined
  /** The most entities in one request. Defaults to 100,000. */
  readonly maxRequestEntities?: number | undefined
  /** The largest snapshot that can be PUT. Defaults to 128 MiB. */
  readonly maxSnapshotBytes?: number | undefined
  /** The most long polls and event streams at a time. Defaults to 10,000. */
  readonly maxLiveReaders?: number | undefined
  /** How long a request's body may send nothing. Defaults to 30 seconds. */
  readonly idleTimeout?: Duration.DurationInput | undefined
  /** How long a long poll waits, unless it has a `timeout` of its own. Defaults to 3 seconds. */
  readonly longPollTimeout?: Duration.DurationInput | undefined
  /** Lets a shared cache answer all followers at one position with one long poll, unless reads need a token. Defaults to false. */
  readonly cacheLive?: boolean | undefined
  /** The memory for rendered pages and reads. Defaults to 16 MiB. */
  readonly cacheBytes?: number | undefined
}
