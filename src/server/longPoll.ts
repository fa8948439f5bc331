import * as Effect from "effect/Effect"
import { streamNotFound } from "../producer/streamRecords.js"
import { type StreamRecord, tailOf } from "../storage/records.js"
import { badRequest, type Exchange } from "./Exchange.js"

const LONGEST_WAIT_SECONDS = 60

/** Waits until the stream has something after `offset`, is closed, or the poll's time is up; gives its record then. */
export const longPoll = Effect.fnUntraced(function*({ query, server }: Exchange, stream: StreamRecord, offset: number) {
  const timeout = query.get("timeout")
  if (timeout !== null && !/^\d+(\.\d+)?$/.test(timeout)) return yield* badRequest("timeout is a number of seconds")
  if (offset < tailOf(stream) || stream.closed) return stream
  const millis = timeout === null
    ? server.settings.longPollMillis
    : Math.min(Number(timeout), LONGEST_WAIT_SECONDS) * 1000
  const awaitChange = yield* server.live.join(stream, millis)
  return (yield* awaitChange(stream)) ?? (yield* streamNotFound(stream.name))
})
