import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { encodeUtf8 } from "../../internal/bytes.js"
import { assignPages } from "../../log/append/assignPages.js"
import { hasSource } from "../../log/streams/streamAccess.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { JSON_TYPE } from "../../model/Body.js"
import { Offset } from "../../model/Offset.js"
import { tailOf } from "../../storage/storedRecords.js"
import { type Handler, requireSeeded } from "../exchange/Exchange.js"
import { isInHistory } from "./feedRoutes.js"

/**
 * `GET S/position`: the end of all that was committed before the request, which is assigned first if need be. It also
 * says whether the history that the query names leads there.
 */
export const getPosition: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, query, server: { options, store } } = exchange
  const found = yield* Effect.tap(requireStream(store, name), requireSeeded)
  const hasBacklog = hasSource(found) || Option.isSome(yield* store.index.newestUnassigned(found.id))
  // Read again: another process may have emptied the backlog since `found` was read, which then ends too early.
  let stream = yield* requireStream(store, name)
  if (hasBacklog || stream.journal) {
    stream = yield* Effect.zipRight(assignPages(store, options, name), requireStream(store, name))
  }
  yield* requireSeeded(stream)
  const position = { offset: Offset.fromCount(tailOf(stream)), continues: yield* isInHistory(store, stream, query) }
  return { status: 200, headers: { "content-type": JSON_TYPE }, body: encodeUtf8(JSON.stringify(position)) }
})
