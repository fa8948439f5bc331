import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { encodeUtf8 } from "../../internal/bytes.js"
import { assignPages } from "../../log/append/assignPages.js"
import { whyBehind } from "../../log/read/summary.js"
import { hasSource } from "../../log/streams/streamAccess.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { headOrSelf } from "../../log/streams/tenantStreams.js"
import { JSON_TYPE } from "../../model/Body.js"
import { Offset } from "../../model/Offset.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { behindHeader } from "../../wire/behind.js"
import { Refusal } from "../exchange/Answer.js"
import { NOT_CARRIED } from "../exchange/backlogChecks.js"
import { type Handler, requireSeeded, type Server } from "../exchange/Exchange.js"
import { RETRY_SOON } from "../exchange/responses.js"
import { isInHistory } from "./feedRoutes.js"

const behindRefusal = (reason: string) =>
  new Refusal({
    status: 503,
    detail: `the stream is behind its source: ${reason}`,
    headers: { ...RETRY_SOON, ...behindHeader(reason) }
  })

/** Fails unless the stream's end can be that of all that has been committed. */
const requireCurrent = Effect.fnUntraced(function*(stream: StreamRecord) {
  yield* requireSeeded(stream)
  const reason = whyBehind(stream)
  if (reason !== undefined) return yield* behindRefusal(reason)
})

/** The stream once its backlog has been placed. */
const withBacklogPlaced = Effect.fnUntraced(function*({ backlogs, options, store }: Server, stream: StreamRecord) {
  const assigned = yield* Effect.either(assignPages(store, options, headOrSelf(stream).name))
  if (assigned._tag === "Right") return yield* requireStream(store, stream.name)
  const error = assigned.left
  if (!hasSource(stream) || error.reason !== "Failed") return yield* error
  // A server that may only read cannot carry a capture. There may be nothing to carry, or another process may do it.
  yield* Effect.logDebug(error.message)
  const carried = yield* backlogs.awaitCarried(stream.name)
  return carried ?? (yield* behindRefusal(NOT_CARRIED))
})

/**
 * `GET S/position`: the end of all that was committed before the request, which is assigned first if need be. It also
 * says whether the history that the query names leads there.
 */
export const getPosition: Handler = Effect.fnUntraced(function*({ name, query, server }) {
  const { store } = server
  const found = yield* Effect.tap(requireStream(store, name), requireCurrent)
  const hasBacklog = hasSource(found) || Option.isSome(yield* store.index.newestUnassigned(found.id))
  // Read again: another process may have emptied the backlog since `found` was read, which then ends too early.
  let stream = yield* requireStream(store, name)
  if (hasBacklog || stream.journal) stream = yield* withBacklogPlaced(server, stream)
  yield* requireCurrent(stream)
  const position = { offset: Offset.fromCount(tailOf(stream)), continues: yield* isInHistory(store, stream, query) }
  return { status: 200, headers: { "content-type": JSON_TYPE }, body: encodeUtf8(JSON.stringify(position)) }
})
