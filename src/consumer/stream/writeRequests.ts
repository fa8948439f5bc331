import * as Clock from "effect/Clock"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import { type Call, type Http, type Payload, withReply } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import { retrying, type RetryOptions } from "../../http/internal/retry.js"
import type { Body } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { type BodyError, InvalidInput, type PageError } from "../../model/errors.js"
import { loadBody } from "../../model/internal/bodyMemory.js"
import type { Offset } from "../../model/Offset.js"
import { contentIdSource } from "../../wire/entities/contentIds.js"
import { checkChanges, contentTypeProblem, normalHeaders } from "../../wire/entities/entityCheck.js"
import { writeEntity } from "../../wire/entities/entityWriter.js"
import { multipartType } from "../../wire/headers/mediaType.js"
import { freshBoundary, MultipartWriter } from "../../wire/multipart/MultipartWriter.js"
import { Header, isSet, under, withQuery } from "../../wire/protocol.js"
import type { AppendOptions, CreateOptions, StreamInfo, WriteError } from "../StreamClientTypes.js"
import { nextOffsetIn } from "./messageReader.js"
import { snapshotOffsetIn } from "./streamSnapshots.js"

/** Sends a request that is safe to repeat, and reads its successful answer. */
export const exchange = <A>(
  http: Http,
  call: Call,
  read: (reply: Reply) => Effect.Effect<A, PageError>,
  options?: RetryOptions
): Effect.Effect<A, PageError> =>
  retrying(
    http.settings.retry,
    withReply(http.open(call), (reply) => Effect.flatMap(reply.expectOk, () => read(reply))),
    options
  )

/** Reads a response's headers as a stream's state. */
export const streamInfoIn = (reply: Reply): Effect.Effect<StreamInfo, PageError> =>
  Effect.map(nextOffsetIn(reply), (nextOffset) => ({
    contentType: reply.headers["content-type"],
    nextOffset,
    closed: isSet(reply.headers[Header.closed]),
    snapshotOffset: snapshotOffsetIn(reply)
  }))

/** A body in the form that a request takes. */
export const payloadOf = (http: Http, url: string, body: Body): Effect.Effect<Payload, InvalidInput | BodyError> => {
  const detail = contentTypeProblem(body.contentType)
  return detail === undefined
    ? Effect.flatMap(
      loadBody(body),
      (loaded) => http.packed(url, { bytes: loaded.bytes(), contentType: body.contentType })
    )
    : Effect.fail(new InvalidInput({ detail }))
}

/** Creates a stream. */
export const requestCreate = (http: Http, url: string, options: CreateOptions): Effect.Effect<StreamInfo, PageError> =>
  exchange(http, {
    url,
    method: "PUT",
    headers: {
      "content-type": options.contentType,
      [Header.ttl]: options.ttlSeconds?.toString(),
      [Header.expiresAt]: options.expiresAt && DateTime.formatIso(options.expiresAt)
    }
  }, streamInfoIn)

/** Appends to a stream. */
export const requestAppend = Effect.fnUntraced(function*(http: Http, url: string, body: Body, options: AppendOptions) {
  const { close, producer, seq } = options
  const headers = {
    [Header.seq]: seq,
    [Header.closed]: close ? "true" : undefined,
    [Header.producerId]: producer?.id,
    [Header.producerEpoch]: producer?.epoch.toString(),
    [Header.producerSeq]: producer?.seq.toString()
  }
  // The protocol lets the answer to a repeat go without an offset.
  const offsetIn = (reply: Reply) =>
    reply.headers[Header.nextOffset] ? nextOffsetIn(reply) : exchange(http, { url, method: "HEAD" }, nextOffsetIn)
  return yield* exchange(
    http,
    { url, method: "POST", headers, body: yield* payloadOf(http, url, body) },
    offsetIn,
    {
      when: (error) => producer ? error.isTransient : error.status === 429
    }
  )
})

const writePage = Effect.fnUntraced(function*(http: Http, changes: ReadonlyArray<Change>) {
  const checked = yield* checkChanges(changes, http.settings, "feed")
  const nextId = contentIdSource(yield* Clock.currentTimeMillis, changes.length)
  const writer = new MultipartWriter(
    freshBoundary(),
    checked.reduce((sum, { body }) => sum + body.contentLength + 256, 0)
  )
  for (const { body, contentId = nextId(), extraHeaders, key, lastModified, operation = "PUT" } of checked) {
    writeEntity(
      writer,
      { contentId, operation, key, extraHeaders: normalHeaders(extraHeaders) },
      lastModified?.epochMillis,
      body
    )
  }
  return writer
})

/** Writes changes as one page, and gives the request that publishes it. Their IDs are fixed, so a retry stores nothing twice. */
export const preparePublish = (
  http: Http,
  url: string,
  changes: ReadonlyArray<Change>
): Effect.Effect<Effect.Effect<Offset, PageError>, WriteError> =>
  changes.length === 0
    ? Effect.succeed(exchange(http, { url, method: "HEAD" }, nextOffsetIn))
    : writePage(http, changes).pipe(
      Effect.flatMap((writer) =>
        http.packed(url, { bytes: writer.close(), contentType: multipartType(writer.boundary) })
      ),
      Effect.map((body) => exchange(http, { url: under(url, "feed"), method: "POST", body }, nextOffsetIn))
    )

/** Fails if the server, or a proxy before it, would refuse a change for its size. Nothing is stored. */
export const checkSize = Effect.fnUntraced(function*(http: Http, url: string, change: Change) {
  const writer = yield* writePage(http, [change])
  // The page is left unfinished, so a server that knows no dry run refuses it too.
  writer.startPart("")
  const body = { bytes: writer.take(), contentType: multipartType(writer.boundary) }
  yield* exchange(
    http,
    { url: withQuery(under(url, "feed"), { "dry-run": "true" }), method: "POST", body },
    () => Effect.void
  ).pipe(
    Effect.catchIf((error) => error._tag === "HttpError" && error.status === 400, () => Effect.void)
  )
})
