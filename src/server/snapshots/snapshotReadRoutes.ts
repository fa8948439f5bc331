import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { encodeUtf8 } from "../../internal/bytes.js"
import { newestMark } from "../../log/read/history.js"
import { pageAtOffset, readPage, trimmed } from "../../log/read/logReads.js"
import { whyBehind } from "../../log/read/summary.js"
import { describedTables } from "../../log/snapshots/describedTables.js"
import { digestOf } from "../../log/snapshots/snapshotDraft.js"
import { readPart } from "../../log/snapshots/snapshotPages.js"
import { hasHead } from "../../log/streams/tenantStreams.js"
import { OCTET_STREAM } from "../../model/Body.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { requireCount } from "../../model/internal/offsetCounts.js"
import { Offset } from "../../model/Offset.js"
import { partShortCutsOf } from "../../storage/internal/shortCuts.js"
import { endOf, type SnapshotRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { behindHeader } from "../../wire/behind.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import { writeEntity } from "../../wire/entities/entityWriter.js"
import { formatHttpDate } from "../../wire/headers/httpDates.js"
import { multipartType } from "../../wire/headers/mediaType.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import { MultipartWriter } from "../../wire/multipart/MultipartWriter.js"
import { Header } from "../../wire/protocol.js"
import { formOf, messagesOf } from "../durableStreams/stateMessages.js"
import {
  messagesAtPlace,
  offsetAt,
  offsetOfPlace,
  placeAfter,
  type SnapshotPlace,
  snapshotPlaceOf
} from "../durableStreams/stateOffsets.js"
import { type AnswerHeaders, badRequest, Refusal } from "../exchange/Answer.js"
import {
  type Exchange,
  feedIdOf,
  type Handler,
  isUpToDate,
  positionHeaders,
  requireSeeded,
  streamToRead
} from "../exchange/Exchange.js"
import { conditionally, negotiated } from "../exchange/representations.js"

/** A 404 for a snapshot. */
export const noSnapshot = (): Refusal => new Refusal({ status: 404, detail: "there is no such snapshot" })

/** A snapshot's own URL. */
export const snapshotUrl = ({ url }: Exchange, { offset }: SnapshotRecord): string =>
  `${url}/snapshot/${Offset.fromCount(offset)}`

/** The headers that say where a snapshot stands. The contract has both flags on every answer, so false is spelt out. */
export const snapshotHeaders = (stream: StreamRecord, { digest, offset }: SnapshotRecord): AnswerHeaders => ({
  [Header.feedId]: feedIdOf(stream),
  [Header.snapshotOffset]: Offset.fromCount(offset),
  [Header.snapshotDigest]: digest,
  [Header.nextOffset]: Offset.fromCount(offset),
  [Header.upToDate]: String(isUpToDate(stream, offset)),
  ...behindHeader(whyBehind(stream)),
  [Header.closed]: String(offset === tailOf(stream) && stream.closed)
})

/** The latest snapshot at the path's offset that has the ID, if one is given: the visible one, or one in its grace period. */
const findSnapshot = Effect.fnUntraced(function*(exchange: Exchange, id?: string) {
  const offset = yield* requireCount(exchange.params[0]!)
  const stream = yield* streamToRead(exchange)
  const isWanted = (snapshot: SnapshotRecord) => snapshot.offset === offset && snapshot.id === (id ?? snapshot.id)
  if (stream.snapshot && isWanted(stream.snapshot)) return { stream, snapshot: stream.snapshot }
  const now = yield* Clock.currentTimeMillis
  const { snapshots } = exchange.server.store
  // A reader may have begun on its bucket's template, which a tenant has until its first row.
  const head = id !== undefined && hasHead(stream) ? stream.head : undefined
  if (head?.snapshot && isWanted(head.snapshot)) return { stream, snapshot: head.snapshot }
  const [snapshot] = [...yield* snapshots.list(stream.id), ...head ? yield* snapshots.list(head.id) : []]
    .filter((stored) => stored.state === "Superseded" && (stored.expiresAt ?? 0) > now && isWanted(stored))
    .toSorted((a, b) => (b.expiresAt ?? 0) - (a.expiresAt ?? 0))
  return snapshot ? { stream, snapshot } : yield* noSnapshot()
})

/** A snapshot from format 1 has no mark of its own, but it belongs to the history that the stream has now. */
const historyOf = (stream: StreamRecord, { fingerprint, history }: SnapshotRecord) =>
  fingerprint === undefined ? history ?? newestMark(stream) : history

/** The index is written anew for each request, so that its URLs follow the server's present address. */
const indexOf = (exchange: Exchange, stream: StreamRecord, snapshot: SnapshotRecord) =>
  Effect.map(describedTables(exchange.server.store, stream, snapshot), (tables) => encodeUtf8(JSON.stringify({
    id: snapshot.id,
    createdAt: new Date(snapshot.createdAt).toISOString(),
    offset: Offset.fromCount(snapshot.offset),
    feedId: feedIdOf(stream),
    generation: snapshot.generation ?? FIRST_GENERATION,
    history: historyOf(stream, snapshot),
    table: snapshot.table,
    hasTables: stream.hasTables,
    tables,
    pages: Array.from(
      { length: snapshot.parts },
      (_, part) => `${snapshotUrl(exchange, snapshot)}/${snapshot.id}-${part}`
    )
  })))

/** A part is read once for all who are being sent it, but does not push feed pages out of the cache. */
const partOf = ({ server: { cache, store } }: Exchange, stream: StreamRecord, { id }: SnapshotRecord, part: number) =>
  cache(`part ${id} ${part}`, () => readPart(store, stream, id, part), { keep: false })

const contentOf = (exchange: Exchange, stream: StreamRecord, snapshot: SnapshotRecord) =>
  snapshot.boundary === undefined
    ? Stream.fromIterable(Array.from({ length: snapshot.parts }, (_, part) => part)).pipe(
      Stream.rechunk(1),
      Stream.mapEffect((part) => partOf(exchange, stream, snapshot, part))
    )
    : Stream.fromEffect(indexOf(exchange, stream, snapshot))

/** The ETag of a snapshot's index or blob. */
export const snapshotTag = ({ url }: Exchange, stream: StreamRecord, snapshot: SnapshotRecord): Effect.Effect<string> =>
  Effect.map(
    digestOf(url, [...Object.values(snapshotHeaders(stream, snapshot)), historyOf(stream, snapshot)].map(String)),
    (version) => `"${version.slice(0, 32)}"`
  )

/** `GET S/snapshot`. */
export const getLatestSnapshot: Handler = (exchange) =>
  Effect.flatMap(Effect.tap(streamToRead(exchange), requireSeeded), (stream) =>
    stream.snapshot
      ? Effect.succeed({
        status: 307,
        headers: { ...snapshotHeaders(stream, stream.snapshot), location: snapshotUrl(exchange, stream.snapshot) }
      })
      : Effect.fail(
        new Refusal({
          status: 404,
          detail: "the stream has no snapshot yet",
          headers: { [Header.feedId]: feedIdOf(stream), ...stream.hasTables && { [Header.feedTables]: "true" } }
        })
      ))

/** `GET S/snapshot/{offset}`. A `SnapshotProducer` may replace what is at an offset, so this is always revalidated. */
export const getSnapshot: Handler = Effect.fnUntraced(function*(exchange) {
  const { snapshot, stream } = yield* findSnapshot(exchange)
  const index = snapshot.boundary === undefined ? undefined : yield* indexOf(exchange, stream, snapshot)
  const headers = {
    ...snapshotHeaders(stream, snapshot),
    "content-type": snapshot.contentType,
    "content-length": String(index?.length ?? snapshot.bytes),
    "cache-control": exchange.server.caching.revalidate,
    etag: yield* snapshotTag(exchange, stream, snapshot)
  }
  return yield* index
    ? negotiated(
      exchange,
      { headers },
      { key: `index ${headers.etag}`, render: () => Effect.succeed(index), keep: false }
    )
    : conditionally(exchange, { headers }, Effect.succeed(contentOf(exchange, stream, snapshot)))
})

/** `GET S/snapshot/{offset}/{page}`. A page's name holds its snapshot's ID, so it never changes. */
export const getSnapshotPage: Handler = Effect.fnUntraced(function*(exchange) {
  const { params, server: { caching, store } } = exchange
  const [, id, number] = /^(\w+)-(0|[1-9]\d{0,14})$/.exec(params[1]!) ?? []
  const part = Number(number)
  const { snapshot, stream } = yield* findSnapshot(exchange, id ?? "")
  if (snapshot.boundary === undefined || part >= snapshot.parts) return yield* noSnapshot()
  const headers = {
    "content-type": multipartType(snapshot.boundary),
    "last-modified": formatHttpDate(snapshot.createdAt),
    "cache-control": caching.forever,
    etag: `"${snapshot.id}-${part}"`
  }
  const render = () => readPart(store, stream, snapshot.id, part)
  const shortCuts = partShortCutsOf(store)
  const stored = shortCuts
    && (() =>
      Effect.flatMap(
        shortCuts.storedPart(snapshot.id, part),
        (found) => found ? Effect.succeed(found) : trimmed(stream)
      ))
  return yield* Effect.catchTag(
    negotiated(exchange, { headers }, { key: `part ${snapshot.id} ${part}`, render, stored, keep: false }),
    "StreamError",
    noSnapshot
  )
})

/**
 * `GET S/bootstrap`: the snapshot and every later message, a part or a page at a time. In a stream of many
 * tables, the messages start with the records that the index leads to.
 */
export const getBootstrap: Handler = Effect.fnUntraced(function*(exchange) {
  if (exchange.query.has("live")) {
    return yield* badRequest("a bootstrap cannot be live; read on from its Stream-Next-Offset")
  }
  const stream = yield* streamToRead(exchange)
  const { snapshot } = stream
  const tail = tailOf(stream)
  const { cache, store } = exchange.server
  // Both were drawn after the bodies that they cover, and readers with one boundary can share what is rendered.
  const boundary = (yield* digestOf("bootstrap", [newestMark(stream) ?? "", snapshot?.id ?? ""])).slice(0, 32)
  const writer = new MultipartWriter(boundary)
  writer.startPart(`Content-Type: ${snapshot?.contentType ?? OCTET_STREAM}\r\n`)
  const asParts = (messages: ReadonlyArray<{ readonly body: MemoryBody }>) => {
    const parts = new MultipartWriter(boundary).resume()
    for (const { body } of messages) writeEntity(parts, { extraHeaders: NO_HEADERS }, undefined, body)
    return parts.take()
  }
  const recordsAt = (place: SnapshotPlace) => {
    const render = () => Effect.map(messagesAtPlace(exchange, stream, place), asParts)
    return cache(`bootstrap ${boundary} ${offsetOfPlace(place)}`, render, { keep: false })
  }
  const firstPlace = yield* snapshotPlaceOf(exchange, stream, "-1")
  const records = firstPlace === undefined ? Stream.empty : Stream.paginateEffect(
    firstPlace,
    (place) => Effect.map(recordsAt(place), (parts) => [parts, Option.fromNullable(placeAfter(place))] as const)
  )
  const messagesAt = Effect.fnUntraced(function*(offset: number) {
    const page = yield* pageAtOffset(store, stream, offset)
    const render = () =>
      readPage(store, stream, page, offset).pipe(
        Effect.flatMap((entities) => messagesOf(exchange, stream, entities)),
        Effect.map(asParts)
      )
    const key = `bootstrap ${formOf(exchange, stream)} ${boundary} ${offset}`
    return [yield* cache(key, render, { keep: false }), endOf(page)] as const
  })
  const messages = Stream.unfoldEffect(
    snapshot?.offset ?? 0,
    (offset) => offset === tail ? Effect.succeedNone : Effect.asSome(messagesAt(offset))
  )
  return {
    status: 200,
    headers: {
      ...positionHeaders(stream, tail, tail),
      [Header.nextOffset]: offsetAt(stream, tail),
      "content-type": multipartType(writer.boundary),
      [Header.snapshotOffset]: snapshot ? Offset.fromCount(snapshot.offset) : "-1"
    },
    // A failure leaves the closing delimiter out, which is how a client knows.
    body: Stream.make(writer.take()).pipe(
      Stream.concat(snapshot ? contentOf(exchange, stream, snapshot) : Stream.empty),
      Stream.concat(records),
      Stream.concat(messages),
      Stream.concat(Stream.sync(() => writer.close()))
    )
  }
})
