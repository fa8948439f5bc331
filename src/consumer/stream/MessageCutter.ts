import * as Either from "effect/Either"
import { formatError } from "../../http/internal/Reply.js"
import { joinBytes, totalLength } from "../../internal/bytes.js"
import { printableUrl } from "../../internal/safeText.js"
import { type Body, JSON_TYPE } from "../../model/Body.js"
import { LimitExceeded, type PageError } from "../../model/errors.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { essenceOf } from "../../wire/headers/mediaType.js"
import { skipSpace, splitMessages } from "../../wire/jsonScanner.js"

const LF = 10

/** The type of JSON values on lines of their own. */
export const NDJSON = "application/x-ndjson"

/** Cuts payloads into messages. Ursula sends JSON as lines, and may stop in the middle of one. */
export class MessageCutter {
  /** Whether lines stand for a JSON stream's messages, and are not the stream's own bytes. Undefined until it is known. */
  isJsonAsLines: boolean | undefined
  private partialLine: Array<Uint8Array> = []

  constructor(private readonly url: string, private readonly maxBytes: number) {}

  get isMidMessage(): boolean {
    return this.partialLine.length > 0
  }

  cut(payload: Uint8Array, contentType: string, isLast: boolean): Either.Either<Array<Body>, PageError> {
    const essence = essenceOf(contentType)
    if (essence === NDJSON && this.isJsonAsLines) return this.lines(payload, isLast)
    if (payload.length === 0) return Either.right([])
    if (essence !== JSON_TYPE) return Either.right([wrapBytes(payload, contentType)])
    return Either.fromNullable(
      splitMessages(payload)?.map((message) => wrapBytes(message, JSON_TYPE)),
      () => formatError(this.url, "a read of a JSON stream is not JSON")
    )
  }

  private lines(payload: Uint8Array, isLast: boolean): Either.Either<Array<Body>, PageError> {
    const messages: Array<Body> = []
    const endLine = (rest: Uint8Array) => {
      const line = joinBytes([...this.partialLine.splice(0), rest])
      if (skipSpace(line, 0) < line.length) messages.push(wrapBytes(line, JSON_TYPE))
    }
    let start = 0
    for (let end = payload.indexOf(LF); end >= 0; end = payload.indexOf(LF, start)) {
      endLine(payload.subarray(start, end))
      start = end + 1
    }
    if (isLast) endLine(payload.subarray(start))
    else if (start < payload.length) this.partialLine.push(payload.subarray(start))
    return totalLength(this.partialLine) <= this.maxBytes ? Either.right(messages) : Either.left(
      new LimitExceeded({ limit: "maxEntityBytes", max: this.maxBytes, subject: `a line in ${printableUrl(this.url)}` })
    )
  }
}
