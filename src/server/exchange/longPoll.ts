import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { checkMark, newestMark } from "../../log/read/history.js"
import { streamNotFound } from "../../log/streams/streamRecords.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import { expiredToken } from "../internal/authorization.js"
import { currentLease, millisLeft } from "../internal/grants.js"
import { badRequest, Refusal } from "./Answer.js"
import { type Exchange, feedIdOf, requireSound, type Server } from "./Exchange.js"
import { isBehind } from "./liveReaders.js"
import { sharedWaitMillis } from "./sharedPolls.js"

const LONGEST_WAIT_SECONDS = 60

/** The refusal of a position that a restore, a new generation or a new stream has made meaningless. */
export const notInHistory = (stream: StreamRecord): Refusal =>
  new Refusal({
    status: 409,
    detail: "this position is not in the stream's history",
    headers: { [Header.feedId]: feedIdOf(stream) }
  })

/** Fails if a stream has stopped, or has lost entities, since a reader began to wait. */
export const checkContinues = Effect.fnUntraced(function*(server: Server, before: StreamRecord, now: StreamRecord) {
  yield* requireSound(now)
  const mark = newestMark(before)
  if (mark === undefined || mark === newestMark(now)) return
  // All readers that were woken together share one check, through the cache, as a single byte.
  const [isLost] = yield* server.cache(
    `continues ${mark} ${newestMark(now)}`,
    () => Effect.map(checkMark(server.store, now, mark), (verdict) => Uint8Array.of(Number(verdict === "Other")))
  )
  if (isLost) return yield* notInHistory(now)
})

/** Waits until the stream has something after `offset`, has changed, or the poll's time is up; gives its record then. */
export const longPoll = Effect.fnUntraced(function*(exchange: Exchange, stream: StreamRecord, offset: number) {
  const { query, server } = exchange
  const timeout = query.get("timeout")
  if (timeout !== null && !/^\d+(\.\d+)?$/.test(timeout)) return yield* badRequest("timeout is a number of seconds")
  if (offset < tailOf(stream) || stream.closed) return stream
  // The stream may have fallen behind, or caught up, since the reader's last answer.
  const wasBehind = query.get("behind")
  if (wasBehind === String(!isBehind(stream))) return stream
  const now = yield* Clock.currentTimeMillis
  const millis = timeout === null
    ? sharedWaitMillis(exchange, stream, offset, now) ?? server.settings.longPollMillis
    : Math.min(Number(timeout), LONGEST_WAIT_SECONDS) * 1000
  return yield* awaitNews(exchange, stream, offset, millis)
})

/** Waits at the tail for up to `millis`, or until the token ends, and gives the stream's record then. */
export const awaitNews = Effect.fnUntraced(function*(
  { query, server, webAccess }: Exchange,
  stream: StreamRecord,
  offset: number,
  millis: number
) {
  const lease = yield* currentLease
  const left = yield* millisLeft(lease)
  if (left === 0) return yield* expiredToken()
  // A poll that ends with its token is answered as if its time were up, so a reader with a new token meets no error.
  if (lease) lease.isAnswerInTime = true
  const awaitChange = yield* server.live.join(stream, Math.min(millis, left))
  let seen = stream
  while (true) {
    const changed = yield* awaitChange(seen)
    // The timer may fire late, after a change that the token no longer covers.
    if ((yield* millisLeft(lease)) === 0) return seen
    if (changed === undefined) return yield* streamNotFound(stream.name)
    webAccess.see(changed)
    yield* checkContinues(server, seen, changed)
    const isTimedOut = changed === seen
    if (isTimedOut || offset < tailOf(changed) || changed.closed) return changed
    if (isBehind(changed) !== isBehind(stream)) return changed
    // What is left is a new generation, which matters only to a reader that has named one, as a State reader's offset does.
    if (query.has("generation") || changed.hasTables) return changed
    seen = changed
  }
})
