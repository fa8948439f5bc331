import * as Effect from "effect/Effect"
import { EMPTY } from "../../internal/bytes.js"
import { pack, unpackedLength } from "../../internal/gzip.js"
import type { RepositoryError, StreamError } from "../../model/errors.js"
import { Header } from "../../wire/protocol.js"
import type { Answer } from "./Answer.js"
import type { Exchange } from "./Exchange.js"
import type { Rendering } from "./renderCache.js"

/** Feed pages are compressed while a reader waits. Higher levels take twice as long for a few percent. */
const GZIP_LEVEL = 4

/** A body that never changes, and can be sent as gzip. */
export interface Content {
  /** Names it in the render cache. */
  readonly key: string
  readonly render: () => Rendering
  /** Gives it as gzip if the store has it so, and otherwise as it is. */
  readonly stored?:
    | (() => Effect.Effect<{ readonly bytes: Uint8Array; readonly isPacked: boolean }, StreamError | RepositoryError>)
    | undefined
  /** Whether it is worth compressing, where that is known without rendering it. */
  readonly shrinks?: boolean | undefined
  /** False for what should not push feed pages out of the cache. */
  readonly keep?: boolean
}

/** Reads an item of `Accept-Encoding`, such as `gzip;q=0.5`. */
const codingAndWeight = (item: string): [string, number] => {
  const coding = item.split(";")[0]!.trim()
  const weight = /;\s*q\s*=\s*([\d.]+)/.exec(item)?.[1] ?? 1
  return [coding, Number(weight)]
}

const acceptsGzip = ({ request }: Exchange) => {
  const items = (request.headers["accept-encoding"] ?? "").toLowerCase().split(",")
  const weights = new Map(items.map(codingAndWeight))
  return (weights.get("gzip") ?? weights.get("x-gzip") ?? weights.get("*") ?? 0) > 0
}

/** An ETag without the suffix that a compressed response adds to it. */
export const plainTag = (tag: string): string => tag.replace(/-gzip"$/, '"')

/** The 304 for a request that has `headers.etag`, in either coding. */
const notModified = ({ request }: Exchange, answer: Omit<Answer, "status" | "body">): Answer | undefined => {
  const current = answer.headers?.["etag"]
  const clientTags = request.headers["if-none-match"]?.split(",").map((tag) => tag.trim().replace(/^W\//, ""))
  const matching = clientTags?.find((tag) => tag === "*" || plainTag(tag) === current)
  if (matching === undefined) return undefined
  const etag = matching === "*" ? current : matching
  return { ...answer, status: 304, headers: { ...answer.headers, etag, "content-length": undefined } }
}

/** Answers 304 if the client has `headers.etag`, and otherwise 200 with the body, which a HEAD does not load. */
export const conditionally = <E>(
  exchange: Exchange,
  answer: Omit<Answer, "status" | "body">,
  body: Effect.Effect<Answer["body"], E>
): Effect.Effect<Answer, E> => {
  const known = notModified(exchange, answer) ?? (exchange.isHead ? { ...answer, status: 200 } : undefined)
  return known ? Effect.succeed(known) : Effect.map(body, (loaded) => ({ ...answer, status: 200, body: loaded }))
}

/** Like `conditionally`, but as gzip if the client takes that and the content shrinks. All readers share one compression. */
export const negotiated = (
  exchange: Exchange,
  given: Omit<Answer, "status" | "body">,
  content: Content
): Effect.Effect<Answer, StreamError | RepositoryError> => {
  const { keep = true, key, render, shrinks, stored } = content
  const { cache } = exchange.server
  const answer = { ...given, headers: { ...given.headers, vary: "accept-encoding" } }
  const plain = cache(key, render, { keep })
  if (shrinks === false || !acceptsGzip(exchange) || notModified(exchange, answer)) {
    return conditionally(exchange, answer, plain)
  }
  const asPacked = (body: Uint8Array | undefined): Answer => ({
    ...answer,
    status: 200,
    body: exchange.isHead ? undefined : body,
    headers: {
      ...answer.headers,
      "content-encoding": "gzip",
      "content-length": body?.length.toString(),
      // fetch unpacks gzip that is cut short without an error. What a store has packed is a page, which shows its own end.
      [Header.feedUnpackedLength]: body && !stored ? String(unpackedLength(body)) : undefined,
      etag: given.headers?.["etag"]?.replace(/"$/, '-gzip"')
    }
  })
  if (exchange.isHead && shrinks) return Effect.succeed(asPacked(undefined))
  // Remembered, so that content which turns out not to shrink is not rendered twice.
  let rendered: Uint8Array | undefined
  // Gives no bytes for content that does not shrink, so that the cache remembers that too.
  const compress = Effect.fnUntraced(function*() {
    const { bytes, isPacked } = stored
      ? yield* stored()
      : { bytes: yield* cache(key, render, { keep: false }), isPacked: false }
    if (isPacked) return bytes
    rendered = bytes
    const packed = yield* pack(bytes, GZIP_LEVEL)
    return packed ?? EMPTY
  })
  const renderOnce = () => rendered ? Effect.succeed(rendered) : render()
  return Effect.flatMap(cache(`gzip ${key}`, compress, { keep: stored === undefined }), (packed) => {
    if (packed.length > 0) return Effect.succeed(asPacked(packed))
    return conditionally(exchange, answer, cache(key, renderOnce, { keep }))
  })
}
