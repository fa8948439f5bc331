import * as Headers from "@effect/platform/Headers"
import * as HttpClient from "@effect/platform/HttpClient"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Redacted from "effect/Redacted"
import { pack } from "../../internal/gzip.js"
import { describe, printableUrl, quoted } from "../../internal/safeText.js"
import { HttpError, LimitExceeded } from "../../model/errors.js"
import { HEADER_NAME } from "../../wire/multipart/HeaderBlock.js"
import type { IndexOptions } from "../ClientOptions.js"
import { type ClientSettings, clientSettings } from "./clientSettings.js"
import { directSendOf } from "./directTransport.js"
import { warnIfQueued } from "./heldConnections.js"
import { originOf } from "./originOf.js"
import { IN_BROWSER, lostError, networkError, Reply, stalledError } from "./Reply.js"
import { setTransportOptions } from "./transportOptions.js"

/** A request's body. */
export interface Payload {
  readonly bytes: Uint8Array
  readonly contentType: string
  /** The same as gzip, which is sent instead unless the server refuses it. */
  readonly packed?: Uint8Array | undefined
}

/** One request. */
export interface Call {
  readonly url: string
  /** Defaults to GET. */
  readonly method?: "GET" | "HEAD" | "PUT" | "POST" | "DELETE"
  /** Undefined values are left out. */
  readonly headers?: Readonly<Record<string, string | undefined>> | undefined
  readonly body?: Payload | undefined
  /** How much longer than the idle time the server may take to answer. */
  readonly waitMillis?: number | undefined
}

/** Makes requests with one set of credentials. */
export interface Http {
  readonly settings: ClientSettings
  /** Follows redirects and gives the last response, whatever its status. The caller must release it. */
  readonly open: (call: Call) => Effect.Effect<Reply, HttpError | LimitExceeded>
  /** Compresses a body, if that is worth it and the server at this URL has said that it takes gzip. */
  readonly packed: (url: string, body: Payload) => Effect.Effect<Payload>
}

/** Gives an `Http` whose credentials go to the origins of these URLs, and to the trusted ones. */
export type HttpFor = (...urls: ReadonlyArray<string>) => Http

/** Uses a response and releases it. */
export const withReply = <A, E, E2, R>(
  open: Effect.Effect<Reply, E>,
  use: (reply: Reply) => Effect.Effect<A, E2, R>
): Effect.Effect<A, E | E2, R> =>
  Effect.uninterruptibleMask((restore) =>
    Effect.flatMap(restore(open), (reply) => Effect.ensuring(restore(Effect.suspend(() => use(reply))), reply.release))
  )

/** The error for a request that cannot be sent. */
export const invalidRequest = (url: string, detail: string) =>
  new HttpError({ reason: "InvalidRequest", url: printableUrl(url), detail })

/** A smaller upload is sent sooner than it is compressed. */
const PACKED_UPLOAD_BYTES = 16 * 1024

const parseUrl = (url: string, base?: string): Effect.Effect<URL, HttpError> => {
  const parsed = URL.canParse(url, base) ? new URL(url, base) : undefined
  if (!parsed || !/^https?:$/.test(parsed.protocol)) {
    return Effect.fail(invalidRequest(url, "not an absolute http(s) URL"))
  }
  if (parsed.username || parsed.password) {
    return Effect.fail(invalidRequest(url, "give credentials as options, not in the URL"))
  }
  parsed.hash = ""
  return Effect.succeed(parsed)
}

/** Only a browser queues requests, and only a read that the server does not hold shows that by being slow. */
const watchedForQueue = <A, E>({ method = "GET", waitMillis }: Call, url: URL, sending: Effect.Effect<A, E>) =>
  IN_BROWSER && !waitMillis && (method === "GET" || method === "HEAD") ? warnIfQueued(url.origin, sending) : sending

const isRedirect = ({ headers, status }: Reply, method: string) =>
  headers["location"] !== undefined
  && (status === 307 || status === 308 || (status >= 301 && status <= 303 && (method === "GET" || method === "HEAD")))

/** Builds on the `HttpClient` in the context. */
export const makeHttp = (options: IndexOptions): Effect.Effect<HttpFor, never, HttpClient.HttpClient> =>
  Effect.map(HttpClient.HttpClient, (given) => {
    const settings = clientSettings(options)
    const client = IN_BROWSER
      // A browser shows no redirect, and tracing headers would need a preflight that other servers refuse.
      ? HttpClient.withTracerPropagation(given, false)
      : HttpClient.tapRequest(given, setTransportOptions)
    const secretNames = Object.keys(options.headers ?? {}).map((name) => name.toLowerCase())
    const authorization = Redacted.isRedacted(options.authorization)
      ? Effect.succeed(options.authorization)
      : options.authorization

    const credentials = (url: string): Effect.Effect<Call["headers"], HttpError> =>
      authorization === undefined ? Effect.succeed(options.headers) : Effect.mapBoth(authorization, {
        onSuccess: (secret) => ({ ...options.headers, authorization: Redacted.value(secret) }),
        onFailure: (cause) =>
          new HttpError({
            reason: "Authorization",
            url: printableUrl(url),
            detail: `no authorization: ${describe(cause)}`
          })
      })

    /** Keeps the values of the user's headers out of spans. */
    const redactingSecrets = <A, E>(sending: Effect.Effect<A, E>) =>
      secretNames.length === 0
        ? sending
        : Effect.locallyWith(sending, Headers.currentRedactedNames, (names) => [...names, ...secretNames])

    const direct = directSendOf(given)
    const execute = (request: HttpClientRequest.HttpClientRequest, url: string, timeoutMillis: number) =>
      client.execute(request).pipe(
        // Keeps the transport's options within this request, whatever the client.
        Effect.locallyWith(FiberRef.currentContext, (context) => context),
        // A client may be set up to fail on error statuses, which mean something here. "Decode" is a failed read of a body.
        Effect.catchTag(
          "ResponseError",
          (error) => error.reason === "Decode" ? Effect.fail(error) : Effect.succeed(error.response)
        ),
        Effect.mapError((cause) => networkError(url, cause)),
        Effect.interruptible,
        Effect.timeoutFail({ duration: timeoutMillis, onTimeout: () => stalledError(url, timeoutMillis) })
      )

    const sendWith = Effect.fnUntraced(function*(call: Call, url: URL, secrets: Call["headers"]) {
      // HEAD asks for no gzip: a server might have to build the whole page to say whether it would compress it.
      const wanted = {
        "accept-encoding": call.method === "HEAD" ? "identity" : "gzip",
        ...secrets,
        ...call.headers
      }
      // In a browser this header would need a preflight, which other servers refuse.
      if (IN_BROWSER && "cache-control" in wanted) wanted["cache-control"] = undefined
      const headers = Object.entries(wanted).filter((header): header is [string, string] => header[1] !== undefined)
      // Checked here, because a transport's own complaint would quote the value.
      const bad = headers.find(([name, value]) => !HEADER_NAME.test(name) || /[^\t -~\x80-\xff]/.test(value))
      if (bad) {
        const which = HEADER_NAME.test(bad[0]) ? `the header ${quoted(bad[0])}` : "a header's name"
        return yield* invalidRequest(url.href, `${which} has a character that HTTP does not allow`)
      }
      const bare = HttpClientRequest.make(call.method ?? "GET")(url.href, { headers })
      const request = call.body ? HttpClientRequest.bodyUint8Array(bare, call.body.bytes, call.body.contentType) : bare
      // An upload shows no progress, so it gets time for its size, at 100 kB a second.
      const timeoutMillis = settings.idleMillis + (call.waitMillis ?? 0)
        + Math.floor((call.body?.bytes.length ?? 0) / 100)
      const sending = direct
        ? Effect.mapError(direct(request, url, timeoutMillis), (lost) => lostError(url.href, lost, timeoutMillis))
        : execute(request, url.href, timeoutMillis)
      const response = yield* watchedForQueue(call, url, redactingSecrets(sending))
      const wereWithheld = secrets === undefined && (authorization !== undefined || secretNames.length > 0)
      return new Reply(url.href, response, settings, wereWithheld)
    })

    const send = Effect.fnUntraced(function*(call: Call, url: URL, isTrusted: boolean) {
      const secrets = isTrusted ? yield* credentials(url.href) : undefined
      const reply = yield* sendWith(call, url, secrets)
      if (secrets === undefined || reply.status !== 401) return reply
      // A token may expire on the way, or during a long poll. If it has been renewed since, that is no failure.
      const renewed = yield* Effect.onError(credentials(url.href), () => reply.release)
      if (renewed?.["authorization"] === secrets["authorization"]) return reply
      yield* reply.release
      return yield* sendWith(call, url, renewed)
    })

    const gzipOrigins = new Set<string>()
    const packed: Http["packed"] = (url, body) =>
      body.bytes.length >= PACKED_UPLOAD_BYTES && gzipOrigins.has(originOf(url) ?? "")
        ? Effect.map(pack(body.bytes, 1), (bytes) => ({ ...body, packed: bytes }))
        : Effect.succeed(body)
    const sendPacked = Effect.fnUntraced(function*(call: Call, url: URL, isTrusted: boolean) {
      const { body } = call
      const bytes = gzipOrigins.has(url.origin) ? body?.packed : undefined
      if (body && bytes) {
        const reply = yield* send(
          { ...call, body: { ...body, bytes }, headers: { ...call.headers, "content-encoding": "gzip" } },
          url,
          isTrusted
        )
        // An older node behind the same address refuses it before it stores anything.
        if (reply.status !== 415) return reply
        gzipOrigins.delete(url.origin)
        yield* reply.release
      }
      const reply = yield* send(call, url, isTrusted)
      if (reply.headers["accept-encoding"] === "gzip") gzipOrigins.add(url.origin)
      return reply
    })

    return (...urls) => {
      const trusted = new Set([...urls, ...options.trustedOrigins ?? []].map(originOf))
      const open = Effect.fnUntraced(function*(call: Call) {
        const method = call.method ?? "GET"
        const sendOnce = method === "GET" ? send : sendPacked
        let url = yield* parseUrl(call.url)
        for (let redirects = 0; redirects <= settings.maxRedirects; redirects++) {
          const reply = yield* sendOnce(call, url, trusted.has(url.origin))
          if (!isRedirect(reply, method)) return reply
          yield* reply.release
          url = yield* parseUrl(reply.headers["location"]!, url.href)
        }
        const subject = `the chain of redirects from ${printableUrl(call.url)}`
        return yield* new LimitExceeded({ limit: "maxRedirects", max: settings.maxRedirects, subject })
      })
      return { settings, open, packed }
    }
  })
