import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Chunk from "effect/Chunk"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Predicate from "effect/Predicate"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { EMPTY, joinBytes, totalLength } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { type Take, unpacking } from "../../internal/gzip.js"
import { describe } from "../../internal/safeText.js"
import { OCTET_STREAM } from "../../model/Body.js"
import { LimitExceeded } from "../../model/errors.js"
import { contentTypeProblem } from "../../wire/entities/entityCheck.js"
import { badRequest, Refusal } from "./Answer.js"
import type { Exchange } from "./Exchange.js"

// A request's body may be huge, stall, break off, or be gzip that unpacks to far more. It is read in these steps:
//
// 1. Refuse what the headers alone rule out: an unknown coding, or a declared length over the limit.
// 2. Take a small body that has already arrived in one piece.
// 3. Otherwise pull chunks, unpack them if need be, and count the bytes both before and after unpacking.
// 4. After a refusal, read and drop the rest, so that the client gets to see the answer.

/** What one network read can bring. */
const SMALL_BODY_BYTES = 64 * 1024

type Limit = "maxRequestBytes" | "maxSnapshotBytes"

/** Tells a client that it may compress its uploads (RFC 7694). */
export const TAKES_GZIP = { "accept-encoding": "gzip" }

const cutShort = () => badRequest("the request's body was cut short")

// 429, because that is the one refusal after which a client repeats an append that has no producer.
const tooManyUploads = () =>
  new Refusal({
    status: 429,
    detail: "LimitExceeded: other uploads hold the server's maxUploadBytes",
    headers: { "retry-after": "1" }
  })

/** How long the rest of a refused body is read. */
const LONGEST_DISCARD = "30 seconds"

/** Closing a socket with unread data resets it, and the client might then never see why it was refused. */
const discardRest = (pull: Effect.Effect<unknown, unknown>) =>
  Effect.forever(pull).pipe(
    Effect.interruptible,
    Effect.timeout(LONGEST_DISCARD),
    Effect.withClock(Clock.make()),
    Effect.ignore
  )

const withinIdleTime = ({ server }: Exchange) =>
  Effect.timeoutFail({
    duration: server.settings.idleMillis,
    onTimeout: () =>
      new Refusal({ status: 408, detail: "the request's body stalled", headers: { connection: "close" } })
  })

/** The part of Node's request that tells how much of its body is waiting. */
interface Buffered {
  readonly readableLength: number
  read(): Uint8Array | null
}

const isBuffered = (source: unknown): source is Buffered =>
  Predicate.hasProperty(source, "readableLength") && Predicate.hasProperty(source, "read")

/** A small body nearly always arrives with its headers. Taking it from Node's buffer needs no fiber and no timer. */
const arrivedBody = ({ source }: HttpServerRequest, length: number): Effect.Effect<Uint8Array | null> =>
  length <= SMALL_BODY_BYTES && isBuffered(source)
    ? Effect.map(yieldToEventLoop, () => source.readableLength === length ? source.read() : null)
    : Effect.succeed(null)

/** Hands over a request's body as it arrives, up to a limit. */
export const readBody = Effect.fnUntraced(function*<E>(
  exchange: Exchange,
  limit: Limit,
  consume: (chunks: ReadonlyArray<Uint8Array>) => Effect.Effect<void, E>
) {
  const { request, server } = exchange
  const max = server.settings[limit]
  const tooLarge = () => new LimitExceeded({ limit, max, subject: "the request's body" })
  const coding = (request.headers["content-encoding"] || "identity").toLowerCase()
  if (!/^(identity|(x-)?gzip)$/.test(coding)) {
    return yield* new Refusal({
      status: 415,
      detail: "the only Content-Encoding that is supported is gzip",
      headers: TAKES_GZIP
    })
  }
  if (!/^(chunked)?$/i.test(request.headers["transfer-encoding"] ?? "")) {
    return yield* new Refusal({ status: 501, detail: "the only Transfer-Encoding that is supported is chunked" })
  }
  const declared = request.headers["content-length"]
  if (Number(declared) > max) return yield* tooLarge()
  if (declared === "0") return
  const whole = coding === "identity" ? yield* arrivedBody(request, Number(declared)) : null
  if (whole) return yield* consume([whole])
  // Pulled in the request's scope: ending the stream destroys the socket, which must wait until a refusal is sent.
  const pull = yield* Stream.toPull(request.stream)
  let receivedBytes = 0
  let unpackedBytes = 0
  let isRefused = false
  const markRefused = Effect.sync(() => {
    isRefused = true
  })
  yield* Effect.addFinalizer(() => isRefused ? discardRest(pull) : Effect.void)
  // A snapshot goes to the store as it arrives, so it does not count against `maxUploadBytes`.
  const hold = limit === "maxRequestBytes" ? yield* server.uploads : undefined
  const take = Effect.fnUntraced(function*(chunks: ReadonlyArray<Uint8Array>) {
    const length = totalLength(chunks)
    unpackedBytes += length
    if (unpackedBytes > max) return yield* tooLarge()
    yield* consume(chunks)
    if (hold) {
      yield* Effect.timeoutFail(hold(length), { duration: server.settings.idleMillis, onTimeout: tooManyUploads })
    }
  }, Effect.tapError(() => markRefused))
  const receive = Effect.fnUntraced(function*<E2>(pass: Take<E2>) {
    while (true) {
      const next = yield* Effect.either(pull).pipe(withinIdleTime(exchange))
      if (next._tag === "Left") {
        // A web request without a body has no stream at all.
        const isAbsent = receivedBytes === 0 && request.headers["transfer-encoding"] === undefined
        const hasFailed = Option.isSome(next.left) && !isAbsent
        if (hasFailed || receivedBytes < Number(declared)) return yield* cutShort()
        return
      }
      const chunks = Chunk.toReadonlyArray(next.right)
      receivedBytes += totalLength(chunks)
      isRefused = receivedBytes > max
      yield* isRefused ? tooLarge() : pass(chunks)
    }
  })
  const damaged = (cause: unknown) => {
    isRefused = true
    return badRequest(`the gzip data is damaged: ${describe(cause)}`)
  }
  yield* coding === "identity" ? receive(take) : unpacking(receive, take, damaged)
})

/** A request's whole body. */
export const bodyBytes = (exchange: Exchange): Effect.Effect<Uint8Array, Refusal | LimitExceeded, Scope.Scope> =>
  Effect.suspend(() => {
    const pieces: Array<Uint8Array> = []
    return Effect.map(
      readBody(
        exchange,
        "maxRequestBytes",
        (chunks) => Effect.sync(() => chunks.forEach((piece) => pieces.push(piece)))
      ),
      () => pieces.length === 0 ? EMPTY : joinBytes(pieces)
    )
  })

/** The error for a request with too many entities. */
export const tooManyEntities = ({ server }: Exchange): LimitExceeded =>
  new LimitExceeded({ limit: "maxRequestEntities", max: server.settings.maxRequestEntities, subject: "the request" })

/** A request's content type, which is stored and sent back, and so has to be harmless. */
export const contentTypeOf = ({ request }: Exchange): Effect.Effect<string, Refusal> => {
  const contentType = request.headers["content-type"] || OCTET_STREAM
  const problem = contentTypeProblem(contentType)
  return problem === undefined ? Effect.succeed(contentType) : Effect.fail(badRequest(problem))
}
