import type * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Stream from "effect/Stream"
import { decodeRange, joinBytes, totalLength } from "../../internal/bytes.js"
import type { Take } from "../../internal/gzip.js"
import { describe, printableUrl, quoted } from "../../internal/safeText.js"
import { HistoryGone, HttpError, LimitExceeded, type PageError, PageFormatError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import { Offset } from "../../model/Offset.js"
import { parseHttpDate } from "../../wire/headers/httpDates.js"
import { Header, isSet } from "../../wire/protocol.js"
import { type BodySource, bodySourceOf, BodyTaken, gunzipLabelled } from "./bodySource.js"
import type { ClientSettings } from "./clientSettings.js"
import { ConnectionLost, directBodyOf } from "./directTransport.js"
import { isFetched, wasBodyRead } from "./transportFacts.js"

/** Browsers follow redirects, unpack responses and hide headers by themselves. */
export const IN_BROWSER = "location" in globalThis && !("process" in globalThis)

/** The idle time is checked in this many steps, which is cheaper than a timer for every chunk. */
const IDLE_STEPS = 4
const MAX_ERROR_BYTES = 8192

/** A transport's failure as ours. The cause is dropped: it holds the request, and so its credentials. */
export const networkError = (url: string, cause: unknown): HttpError =>
  new HttpError({ reason: "Network", url: printableUrl(url), detail: describe(cause) })

/** The error for a server that has gone quiet. */
export const stalledError = (url: string, millis: number): HttpError =>
  new HttpError({ reason: "Stalled", url: printableUrl(url), detail: `nothing arrived for ${millis} ms (idleTimeout)` })

/** The error for a connection that has failed, or has been silent for `millis`. */
export const lostError = (url: string, { cause, isSilent }: ConnectionLost, millis: number): HttpError =>
  isSilent ? stalledError(url, millis) : networkError(url, cause)

/** The error for a body that someone else has taken. Another attempt would end the same way. */
const alreadyReadError = (url: string): HttpError =>
  new HttpError({
    reason: "InvalidRequest",
    url: printableUrl(url),
    detail: "the HttpClient's middleware has already read the response's body; it must pass on a new response with it"
  })

/** The error for a malformed response. */
export const formatError = (url: string, detail: string): PageFormatError =>
  new PageFormatError({ url: printableUrl(url), detail })

/** The error for a position that no longer exists. */
export const historyGone = (url: string, reason: HistoryGone["reason"]): HistoryGone =>
  new HistoryGone({ url: printableUrl(url), reason })

/** The option that bounds a response's size. */
export type SizeLimit = "maxPageBytes" | "maxIndexBytes" | "maxEntityBytes"

/** A response whose headers have arrived. Its body can be read once. */
export class Reply {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>
  private isUnread = true

  constructor(
    /** After redirects. */
    readonly url: string,
    private readonly response: HttpClientResponse.HttpClientResponse,
    private readonly settings: ClientSettings,
    /** Whether there were credentials, which this origin was not sent. */
    private readonly wasAnonymous = false
  ) {
    this.status = response.status
    this.headers = response.headers
  }

  get isOk(): boolean {
    return this.status >= 200 && this.status < 300
  }

  /** Whether fetch unpacks the body. It takes packed data that stops early for whole, and gives what it has. */
  private get isUnpackedLeniently(): boolean {
    return !/^(identity)?$/i.test(this.headers["content-encoding"] ?? "") && isFetched(this.response)
  }

  /** Whether a body that was cut looks like a short one: after fetch has unpacked it, or if it ends with its connection. */
  get mayBeCut(): boolean {
    if (this.isUnpackedLeniently) return true
    return this.headers["content-length"] === undefined && /close/i.test(this.headers["connection"] ?? "")
  }

  /** The error for a body that stops too soon. */
  incomplete(detail: string): HttpError | PageFormatError {
    return this.mayBeCut ? networkError(this.url, detail) : formatError(this.url, detail)
  }

  /** A coding that would reach the reader undecoded. */
  private get unknownCoding(): string | undefined {
    const { "content-encoding": content = "", "transfer-encoding": transfer = "" } = this.headers
    if (IN_BROWSER) return undefined
    if (!/^(chunked|identity)?$/i.test(transfer)) return `Transfer-Encoding ${quoted(transfer)}`
    const known = isFetched(this.response)
      ? /^(identity|((x-)?gzip|deflate|br)(, *((x-)?gzip|deflate|br))*)?$/i
      : /^(identity|(x-)?gzip)?$/i
    return known.test(content) ? undefined : `Content-Encoding ${quoted(content)}`
  }

  /** Whether nothing but its content would show that a packed body is cut. A browser cannot ask for a plain one. */
  private get hidesCut(): boolean {
    return !IN_BROWSER && this.isUnpackedLeniently && this.headers[Header.feedUnpackedLength] === undefined
  }

  /** Whether a body of any bytes is sure to be unpacked exactly once, and to fail if its gzip is cut short. */
  get isCodingCertain(): boolean {
    if (this.headers["content-encoding"] === undefined) return true
    return isFetched(this.response) ? !this.hidesCut : directBodyOf(this.response) !== undefined
  }

  private get hasBody(): boolean {
    return this.response.request.method !== "HEAD" && this.status !== 204 && this.status !== 304
  }

  /** Gives up the connection, unless the body is being read: a reader releases it by itself. */
  readonly release: Effect.Effect<void> = Effect.suspend(() => {
    if (!this.isUnread) return Effect.void
    this.isUnread = false
    const direct = directBodyOf(this.response)
    if (direct) return Effect.sync(direct.release)
    if (wasBodyRead(this.response)) return Effect.void
    // Ending its body's stream is the one way to free a response that every HttpClient has.
    const drain = Effect.interruptible(Effect.ignore(Stream.runDrain(this.response.stream)))
    const isEmpty = !this.hasBody || this.headers["content-length"] === "0"
    return isEmpty ? drain : Effect.raceFirst(drain, Effect.interruptible(Effect.yieldNow()))
  })

  /** Hands over the body, unpacked, as it arrives. Time spent in `consume` does not count as idle. */
  read<E>(
    consume: (chunks: ReadonlyArray<Uint8Array>) => Effect.Effect<void, E>,
    limit: SizeLimit | undefined,
    idleMillis = this.settings.idleMillis
  ): Effect.Effect<void, E | PageError> {
    return Effect.suspend(() => {
      if (!this.hasBody) return this.release
      const { headers, settings, unknownCoding, url } = this
      if (unknownCoding) return Effect.zipRight(this.release, formatError(url, `its ${unknownCoding} is not supported`))
      const encoding = headers["content-encoding"]?.toLowerCase() || "identity"
      const isPacked = encoding !== "identity"
      const limitName = isPacked && settings.maxDecompressedBytes < (limit ? settings[limit] : Infinity)
        ? "maxDecompressedBytes"
        : limit
      const max = limitName ? settings[limitName] : Infinity
      const tooLarge = () => Effect.fail(new LimitExceeded({ limit: limitName!, max, subject: printableUrl(url) }))
      const declaredBytes = isPacked || IN_BROWSER ? 0 : Number(headers["content-length"] ?? 0)
      if (declaredBytes > max) return Effect.zipRight(this.release, tooLarge())

      const lost = () => networkError(url, "the connection was lost")
      let received = 0
      let quietSteps = 0
      let isWaiting = true
      const resume = Effect.sync(() => {
        isWaiting = true
        quietSteps = 0
      })
      const onChunks: Take<E | PageError> = (chunks) => {
        isWaiting = false
        received += totalLength(chunks)
        return received > max ? tooLarge() : Effect.zipRight(consume(chunks), resume)
      }
      const direct = directBodyOf(this.response)
      const readAll = Effect.suspend(() => {
        this.isUnread = false
        const source: BodySource = direct ? (take) => direct.read(take, idleMillis) : bodySourceOf(this.response)
        return encoding.endsWith("gzip") && !isFetched(this.response)
          ? gunzipLabelled(source, onChunks, (cause) => this.incomplete(`the gzip data is damaged: ${describe(cause)}`))
          : source(onChunks)
      }).pipe(Effect.mapError((error) => {
        if (error instanceof BodyTaken) return alreadyReadError(url)
        return error instanceof ConnectionLost ? lostError(url, error, idleMillis) : error
      }))
      const failWhenIdle: Effect.Effect<never, HttpError> = Effect.flatMap(
        Effect.sleep(idleMillis / IDLE_STEPS),
        () => {
          if (isWaiting) quietSteps++
          return isWaiting && quietSteps >= IDLE_STEPS ? Effect.fail(stalledError(url, idleMillis)) : failWhenIdle
        }
      )
      // For clients that end a body quietly when its connection is lost.
      const wasCut = () =>
        received < declaredBytes
        || (received === 0 && headers["transfer-encoding"]?.includes("chunked") && this.isMultipart)
      return (direct ? readAll : Effect.raceFirst(Effect.interruptible(readAll), Effect.interruptible(failWhenIdle)))
        .pipe(
          Effect.flatMap(() => wasCut() ? Effect.fail(lost()) : Effect.void),
          Effect.ensuring(Effect.suspend(() => Metric.incrementBy(Metrics.bytesRead, received)))
        )
    })
  }

  private get isMultipart(): boolean {
    return /^multipart\//i.test(this.headers["content-type"] ?? "")
  }

  /** The whole body. */
  bytes(limit: SizeLimit): Effect.Effect<Uint8Array, PageError> {
    return Effect.suspend(() => {
      const pieces: Array<Uint8Array> = []
      const keep = (chunks: ReadonlyArray<Uint8Array>) =>
        Effect.sync(() => chunks.forEach((piece) => pieces.push(piece)))
      return Effect.map(this.read(keep, limit), () => joinBytes(pieces))
    })
  }

  /** The whole body of a read of a stream, which is held to the size that its server has stated. */
  payload(limit: SizeLimit): Effect.Effect<Uint8Array, PageError> {
    const stated = isFetched(this.response) ? Number(this.headers[Header.feedUnpackedLength] ?? 0) : 0
    return Effect.filterOrFail(
      this.bytes(limit),
      ({ length }) => !(this.hasBody && length < stated),
      () => networkError(this.url, "the gzip data is cut short")
    )
  }

  /** The whole of a body that may be any bytes, so that its reader could not tell if some were missing. */
  opaqueBytes(limit: SizeLimit): Effect.Effect<Uint8Array, PageError> {
    if (this.hasBody && this.hidesCut) {
      const detail = `its Content-Encoding ${quoted(this.headers["content-encoding"]!)} was not asked for, `
        + "and fetch cannot tell whether such a body is whole; use NodeTransport"
      return Effect.zipRight(this.release, formatError(this.url, detail))
    }
    return this.payload(limit)
  }

  /** Fails with this response's status, and with the first line of its text if it has any. */
  get statusError(): Effect.Effect<never, HttpError> {
    const { wasAnonymous } = this
    return Effect.gen(this, function*() {
      // A proxy's reason is in a header, where the answer to a HEAD has it too.
      let text = this.status === 407 ? this.headers["proxy-status"] ?? "" : ""
      if (/^text\/plain/i.test(this.headers["content-type"] ?? "")) {
        yield* Effect.ignore(this.read((chunks) => {
          text += decodeRange(joinBytes(chunks).subarray(0, MAX_ERROR_BYTES))
          return text.length < MAX_ERROR_BYTES ? Effect.void : Effect.fail("enough")
        }, undefined))
      }
      const firstLine = text.trim().split("\n", 1)[0]?.slice(0, 500)
      const { headers, status } = this
      const count = (name: string) => /^\d{1,15}$/.test(headers[name] ?? "") ? Number(headers[name]) : undefined
      const hint = wasAnonymous && (status === 401 || status === 403)
        ? `; credentials were not sent to ${new URL(this.url).origin}, which is not in trustedOrigins (--trust-origin)`
        : ""
      const nextOffset = headers[Header.nextOffset]
      return yield* new HttpError({
        closed: isSet(headers[Header.closed]) || undefined,
        nextOffset: nextOffset ? Offset.make(nextOffset) : undefined,
        producerEpoch: count(Header.producerEpoch),
        producerExpectedSeq: count(Header.producerExpectedSeq),
        producerReceivedSeq: count(Header.producerReceivedSeq),
        reason: "Status",
        url: printableUrl(this.url),
        status: this.status,
        detail: `status ${this.status}${firstLine ? `: ${firstLine}` : ""}${hint}`,
        retryAfterMillis: retryAfter(this.headers["retry-after"], yield* Clock.currentTimeMillis)
      })
    })
  }

  /** Fails unless the status is 2xx. */
  get expectOk(): Effect.Effect<void, HttpError> {
    return this.isOk ? Effect.void : this.statusError
  }
}

const retryAfter = (value: string | undefined, now: number): number | undefined => {
  if (value === undefined) return undefined
  if (/^\d+$/.test(value)) return Number(value) * 1000
  const date = parseHttpDate(value)
  return date === undefined ? undefined : Math.max(0, date - now)
}
