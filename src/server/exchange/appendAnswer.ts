import * as Effect from "effect/Effect"
import type { Outcome } from "../../log/append/appender.js"
import type { Append } from "../../log/append/appendRules.js"
import { streamNotFound } from "../../log/streams/streamRecords.js"
import { Offset } from "../../model/Offset.js"
import type { WriterRecord } from "../../storage/storedRecords.js"
import { Header } from "../../wire/protocol.js"
import { type Answer, type AnswerHeaders, type Failure, flag, Refusal } from "./Answer.js"
import { preconditionFailed } from "./preconditions.js"

/** The answer to an append. */
export const appendAnswer = (
  name: string,
  append: Append,
  { closed, tail, verdict }: Outcome
): Effect.Effect<Answer, Failure> => {
  const position = { [Header.nextOffset]: Offset.fromCount(tail), [Header.closed]: flag(closed) }
  const done = (status: number, writer: WriterRecord | undefined) =>
    Effect.succeed({
      status,
      headers: {
        ...position,
        [Header.producerEpoch]: writer?.epoch.toString(),
        [Header.producerSeq]: writer?.seq.toString()
      }
    })
  const refuse = (status: number, detail: string, headers: AnswerHeaders = {}) =>
    Effect.fail(new Refusal({ status, detail, headers }))
  switch (verdict._tag) {
    case "Accepted":
      return done(append.writer && append.changes.length > 0 ? 200 : 204, append.writer)
    case "Duplicate":
      return done(204, verdict.writer)
    case "NotFound":
      return Effect.fail(streamNotFound(name))
    case "Closed":
      return refuse(409, "the stream is closed", position)
    case "PreconditionFailed":
      return Effect.fail(preconditionFailed())
    case "Conflict":
      return refuse(409, verdict.detail)
    case "Invalid":
      return refuse(400, verdict.detail)
    case "StaleEpoch":
      return refuse(403, "a later Producer-Epoch has taken over", { [Header.producerEpoch]: String(verdict.epoch) })
    case "SequenceGap":
      return refuse(409, "Producer-Seq skips a number", {
        [Header.producerExpectedSeq]: String(verdict.expected),
        [Header.producerReceivedSeq]: String(verdict.received)
      })
  }
}
