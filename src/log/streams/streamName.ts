import * as Effect from "effect/Effect"
import { utf8Length } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"

const MAX_SEGMENT_BYTES = 255

const isSegment = (segment: string) =>
  !/^\.{0,2}$|[/\p{Cc}\p{Cs}]/u.test(segment) && utf8Length(segment) <= MAX_SEGMENT_BYTES

/** `bucket/stream`, if both can stand in a URL's path. */
export const streamNameOf = (bucket: string, stream: string): string | undefined =>
  isSegment(bucket) && isSegment(stream) ? `${bucket}/${stream}` : undefined

/** What a valid name is. */
export const STREAM_NAME_RULE =
  `a stream is named bucket/stream, each 1 to ${MAX_SEGMENT_BYTES} bytes without slashes or control characters, `
  + `and not "." or ".."`

/** Fails unless `name` is a stream's name. */
export const checkStreamName = (name: string): Effect.Effect<string, InvalidInput> => {
  const [bucket = "", ...rest] = name.split("/")
  return streamNameOf(bucket, rest.join("/")) === undefined
    ? Effect.fail(new InvalidInput({ detail: `${quoted(name)} is not valid: ${STREAM_NAME_RULE}` }))
    : Effect.succeed(name)
}
