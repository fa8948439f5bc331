import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { copyBytes, totalLength } from "../../internal/bytes.js"
import { advanceRetention } from "../../log/cleanup/retention.js"
import {
  checkSnapshotOffset,
  digestOf,
  type Draft,
  publishDraft,
  sha256,
  withDraft
} from "../../log/snapshots/snapshotDraft.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { requireCount } from "../../model/internal/offsetCounts.js"
import { Offset } from "../../model/Offset.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import { badRequest, Refusal } from "../exchange/Answer.js"
import type { Exchange, Handler } from "../exchange/Exchange.js"
import { conditionsHold, preconditionFailed, requireConditions } from "../exchange/preconditions.js"
import { contentTypeOf, readBody } from "../exchange/requestBody.js"
import { noSnapshot, snapshotHeaders, snapshotTag, snapshotUrl } from "./snapshotReadRoutes.js"

/** Digests are made from those of the parts, so this size is part of the stored format. */
const PART_BYTES = 1024 * 1024

/** Stores a request's body in parts, and gives their digests. */
const storeBlob = Effect.fnUntraced(function*(exchange: Exchange, draft: Draft) {
  const digests: Array<string> = []
  let held: Array<Uint8Array> = []
  let heldBytes = 0
  const storeParts = Effect.fnUntraced(function*(atLeast: number) {
    if (heldBytes < atLeast) return
    let rest = copyBytes(held)
    for (; rest.length >= atLeast; rest = rest.subarray(PART_BYTES)) {
      digests.push(yield* sha256(rest.subarray(0, PART_BYTES)))
      yield* draft.addParts([rest.subarray(0, PART_BYTES)])
    }
    held = [rest]
    heldBytes = rest.length
  })
  yield* readBody(exchange, "maxSnapshotBytes", (chunks) => {
    for (const chunk of chunks) held.push(chunk)
    heldBytes += totalLength(chunks)
    return storeParts(PART_BYTES)
  })
  yield* storeParts(1)
  return digests
})

const conflict = (detail: string) => new Refusal({ status: 409, detail })

/** `PUT S/snapshot/{offset}`: publishes any blob. */
export const putSnapshot: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, params, request, server: { options, store } } = exchange
  const offset = yield* requireCount(params[0]!)
  const contentType = yield* contentTypeOf(exchange)
  let stream = yield* requireStream(store, name)
  yield* checkSnapshotOffset(stream, offset, tailOf(stream))
  const createdAt = yield* Clock.currentTimeMillis

  // Runs under the stream's lock. It gives the snapshot that this request repeats, or undefined to publish the draft.
  const checkPublish = (digest: string) =>
    Effect.fnUntraced(function*(current: StreamRecord) {
      stream = current
      const latest = current.snapshot
      yield* checkSnapshotOffset(current, offset, tailOf(current))
      const tag = latest?.offset === offset ? yield* snapshotTag(exchange, current, latest) : undefined
      if (!conditionsHold(exchange, tag === undefined ? undefined : (given) => given === tag)) {
        return yield* preconditionFailed()
      }
      // A retry is recognised before the next check, which it would fail: its
      // `Stream-Snapshot-Match` names the snapshot that its first attempt replaced.
      if (latest?.offset === offset && latest.digest === digest) return latest
      if ((request.headers[Header.snapshotMatch] ?? latest?.digest) !== latest?.digest) {
        return yield* conflict("Stream-Snapshot-Match is not the latest snapshot's digest")
      }
      return latest?.offset === offset ? yield* conflict("a different snapshot is published at this offset") : undefined
    })

  const snapshot = yield* withDraft(
    store,
    stream,
    { offset, createdAt, contentType },
    (draft) =>
      Effect.gen(function*() {
        const partDigests = yield* storeBlob(exchange, draft)
        const digest = yield* digestOf(contentType, partDigests)
        return yield* publishDraft(store, name, { ...draft.record(), digest }, options, checkPublish(digest))
      })
  )
  return { status: 204, headers: snapshotHeaders(stream, snapshot) }
})

/** `DELETE S/snapshot/{offset}`. It always refuses: the latest snapshot must stay, and older ones expire. */
export const deleteSnapshot: Handler = Effect.fnUntraced(function*({ name, params, server }) {
  const offset = yield* requireCount(params[0]!)
  const { snapshot } = yield* requireStream(server.store, name)
  return yield* snapshot?.offset === offset ? conflict("the latest snapshot cannot be deleted") : noSnapshot()
})

/** `POST S/snapshot`: compacts the feed. */
export const postSnapshot: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, query, server: { compact, store } } = exchange
  const skipUnfoldable = query.get("skip") === "unfoldable"
  if (query.has("skip") && !skipUnfoldable) return yield* badRequest("skip takes only the value unfoldable")
  yield* Effect.flatMap(requireStream(store, name), requireConditions(exchange))
  const { skipped, snapshot } = yield* compact(name, skipUnfoldable)
  const stream = yield* requireStream(store, name)
  const headers = {
    ...snapshotHeaders(stream, snapshot),
    [Header.feedSkipped]: skipUnfoldable ? String(skipped) : undefined,
    location: snapshotUrl(exchange, snapshot)
  }
  return { status: 201, headers }
})

/** `PUT S/retention/{offset}`. */
export const putRetention: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, params, server } = exchange
  const offset = yield* requireCount(params[0]!)
  const stream = yield* advanceRetention(server.store, name, offset, requireConditions(exchange))
  server.wakeSweeper()
  return { status: 204, headers: { [Header.retainedOffset]: Offset.fromCount(stream.retainedOffset) } }
})
