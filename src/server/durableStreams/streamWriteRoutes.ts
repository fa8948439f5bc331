import * as Effect from "effect/Effect"
import { parseDateTime } from "../../internal/calendar.js"
import { HAS_SOURCE } from "../../log/streams/streamAccess.js"
import { createStream, deleteStream } from "../../log/streams/streamLifecycle.js"
import type { StreamConfig } from "../../log/streams/streamRecords.js"
import { hasHead } from "../../log/streams/tenantStreams.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { Offset } from "../../model/Offset.js"
import { type StreamRecord, tailOf, type WriterRecord } from "../../storage/storedRecords.js"
import { checkChanges } from "../../wire/entities/entityCheck.js"
import { essenceOf, isJsonMode } from "../../wire/headers/mediaType.js"
import { splitMessages } from "../../wire/jsonScanner.js"
import { Header, isSet } from "../../wire/protocol.js"
import { badRequest, type Failure, flag, Refusal } from "../exchange/Answer.js"
import { appendAnswer } from "../exchange/appendAnswer.js"
import type { Exchange, Handler } from "../exchange/Exchange.js"
import { preconditionOf, requireConditions } from "../exchange/preconditions.js"
import { bodyBytes, contentTypeOf, tooManyEntities } from "../exchange/requestBody.js"

const LONGEST_REPEATED_TYPE = 100
const MAX_PRODUCER_ID_LENGTH = 1024
/** A century, which keeps every expiry a valid date. */
const MAX_TTL_SECONDS = 100 * 366 * 24 * 60 * 60

/** A count as the protocol spells it: no sign, no leading zero, no exponent. */
const parseCount = (text: string | undefined): number | undefined =>
  text !== undefined && /^(0|[1-9]\d*)$/.test(text) && Number.isSafeInteger(Number(text)) ? Number(text) : undefined

/** A body's messages as PUT entities, or undefined if it should be JSON and is not. */
const messagesOf = (
  exchange: Exchange,
  body: Uint8Array,
  contentType: string
): Effect.Effect<ReadonlyArray<Change> | undefined, Failure> => {
  const { settings } = exchange.server
  if (body.length === 0) return Effect.succeed([])
  const messages = isJsonMode(contentType) ? splitMessages(body, settings.maxRequestEntities) : [body]
  if (messages === undefined) return Effect.succeed(undefined)
  if (messages.length > settings.maxRequestEntities) return Effect.fail(tooManyEntities(exchange))
  // The content type is stored with every message, so long parameters, which mean nothing for JSON, are dropped.
  const type = messages.length > 1 && contentType.length > LONGEST_REPEATED_TYPE ? JSON_TYPE : contentType
  return checkChanges(messages.map((message) => ({ body: wrapBytes(message, type) })), settings, "feed")
}

const configOf = Effect.fnUntraced(function*(exchange: Exchange) {
  const { headers } = exchange.request
  const ttl = headers[Header.ttl]
  const expiry = headers[Header.expiresAt]
  const ttlSeconds = parseCount(ttl)
  const expiresAt = expiry === undefined ? undefined : parseDateTime(expiry)
  if (ttl !== undefined && expiry !== undefined) {
    return yield* badRequest("give Stream-TTL or Stream-Expires-At, not both")
  }
  if (ttl !== undefined && (ttlSeconds === undefined || ttlSeconds > MAX_TTL_SECONDS)) {
    return yield* badRequest(`Stream-TTL is a whole number of seconds, at most ${MAX_TTL_SECONDS}`)
  }
  if (expiry !== undefined && expiresAt === undefined) {
    return yield* badRequest("Stream-Expires-At is an RFC 3339 date-time")
  }
  return { contentType: yield* contentTypeOf(exchange), ttlSeconds, expiresAt } satisfies StreamConfig
})

const hasConfig = (stream: StreamRecord, config: StreamConfig) =>
  essenceOf(stream.contentType) === essenceOf(config.contentType) && stream.ttlSeconds === config.ttlSeconds
  && (stream.ttlSeconds !== undefined || stream.expiresAt === config.expiresAt)

/** `PUT S`: creates a stream, or confirms that it exists as asked. */
export const putStream: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, request, server, url } = exchange
  if (Object.keys(request.headers).some((header) => header.startsWith("stream-fork"))) {
    return yield* new Refusal({ status: 501, detail: "forks are not supported" })
  }
  const config = yield* configOf(exchange)
  const closed = isSet(request.headers[Header.closed])
  const body = yield* bodyBytes(exchange)
  const changes = yield* messagesOf(exchange, body, config.contentType)
  if (changes === undefined) return yield* badRequest("the body is not valid JSON")
  const { created, stream } = yield* createStream(server.store, name, config, {
    changes,
    closed,
    limits: server.options
  }, requireConditions(exchange))
  if (!created && !(hasConfig(stream, config) && stream.closed === closed)) {
    return yield* new Refusal({
      status: 409,
      detail: hasHead(stream) ? HAS_SOURCE : "the stream exists with another content type, expiry or closed state"
    })
  }
  return {
    status: created ? 201 : 200,
    headers: {
      location: created ? url : undefined,
      "content-type": stream.contentType,
      [Header.nextOffset]: Offset.fromCount(tailOf(stream)),
      [Header.closed]: flag(stream.closed)
    }
  }
})

const writerOf = ({ request: { headers } }: Exchange): Effect.Effect<WriterRecord | undefined, Refusal> => {
  const given = [headers[Header.producerId], headers[Header.producerEpoch], headers[Header.producerSeq]]
  if (given.every((value) => value === undefined)) return Effect.succeed(undefined)
  const id = given[0]
  const epoch = parseCount(given[1])
  const seq = parseCount(given[2])
  return id && id.length <= MAX_PRODUCER_ID_LENGTH && epoch !== undefined && seq !== undefined
    ? Effect.succeed({ id, epoch, seq })
    : Effect.fail(badRequest(
      `give Producer-Id (1 to ${MAX_PRODUCER_ID_LENGTH} characters), Producer-Epoch and Producer-Seq (whole numbers) together`
    ))
}

const bodyProblem = (body: Uint8Array, changes: ReadonlyArray<Change> | undefined): string | undefined => {
  if (changes === undefined) return "the body is not valid JSON"
  return body.length > 0 && changes.length === 0 ? "an empty array appends nothing" : undefined
}

/** `POST S`: appends, closes, or both. */
export const postStream: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, request: { headers }, server } = exchange
  const writer = yield* writerOf(exchange)
  const close = isSet(headers[Header.closed])
  const body = yield* bodyBytes(exchange)
  if (body.length === 0 && !close) return yield* badRequest("an append needs a body")
  if (body.length > 0 && !headers["content-type"]) return yield* badRequest("an append needs a Content-Type")
  const contentType = body.length > 0 ? yield* contentTypeOf(exchange) : undefined
  const changes = contentType === undefined ? [] : yield* messagesOf(exchange, body, contentType)
  const append = {
    changes: changes ?? [],
    close,
    contentType,
    problem: bodyProblem(body, changes),
    seq: headers[Header.seq],
    writer,
    precondition: preconditionOf(exchange)
  }
  const outcome = yield* server.append(name, append)
  return yield* appendAnswer(name, append, outcome)
})

/** `DELETE S`. */
export const removeStream: Handler = (exchange) =>
  deleteStream(exchange.server.store, exchange.name, requireConditions(exchange)).pipe(
    Effect.tap(exchange.server.wakeSweeper),
    Effect.as({ status: 204 })
  )
