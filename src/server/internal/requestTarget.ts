import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Either from "effect/Either"
import { STREAM_NAME_RULE, streamNameOf } from "../../log/streams/streamName.js"
import { badRequest, Refusal } from "../exchange/Answer.js"

/** What a request's path names. */
export interface Target {
  /** `bucket/stream`. */
  readonly name: string
  /** The decoded segments after the stream's. */
  readonly rest: ReadonlyArray<string>
  /** Those segments with `*` for each but the first, such as `feed/*`. */
  readonly route: string
  readonly isPage: boolean
}

const HOST = /^(?:[a-z0-9_](?:[a-z0-9_.-]{0,253})|\[[0-9a-f:.]{2,45}\])(?::\d{1,5})?$/i
const ORIGIN_AND_PATH = /^(?:(https?):\/\/([^/]*))?(.*)$/s
const MOUNT_PATH = /^[\w.~%/@+:-]*$/

/** A URL without its query. */
export const withoutQuery = (url: string): string => url.split("?", 1)[0]!

const percentEncoded = (character: string) => `%${character.charCodeAt(0).toString(16).toUpperCase()}`

/** The path of a stream under the base URL, safe in any header. */
export const pathOf = (name: string): string => {
  // The first slash parts the bucket from the stream. `encodeURIComponent` leaves five punctuation marks as they are.
  const encoded = encodeURIComponent(name).replace("%2F", "/").replace(/['()!*]/g, percentEncoded)
  return `/${encoded}`
}

/** Reads a path such as `/bucket/stream/feed/page`. */
export const parseTarget = (path: string): Either.Either<Target, Refusal> => {
  let segments: Array<string>
  try {
    segments = path.replace(/(?<=.)\/$/, "").split("/").slice(1).map(decodeURIComponent)
  } catch {
    return Either.left(badRequest("the path is not percent-encoded UTF-8"))
  }
  if (segments.includes("__ds")) {
    return Either.left(new Refusal({ status: 501, detail: "subscriptions are not supported" }))
  }
  const [bucket, stream, ...rest] = segments
  if (bucket === undefined || stream === undefined) {
    return Either.left(
      new Refusal({ status: 404, detail: "streams are at /{bucket}/{stream}; buckets need no creation" })
    )
  }
  const name = streamNameOf(bucket, stream)
  if (name === undefined) return Either.left(badRequest(STREAM_NAME_RULE))
  const route = rest.map((segment, index) => index === 0 ? segment : "*").join("/")
  return Either.right({ name, rest, route, isPage: route === "feed/*" || route === "snapshot/*/*" })
}

/** The URL that the router is mounted at, as this request reached it. */
export const requestBase = (
  { headers, originalUrl, url }: HttpServerRequest,
  ownScheme = "http"
): Either.Either<string, Refusal> => {
  // A web request, unlike Node's, has an absolute URL and may have no Host header.
  const [, scheme = ownScheme, authority, path = ""] = ORIGIN_AND_PATH.exec(withoutQuery(originalUrl)) ?? []
  const host = authority ?? headers["host"] ?? ""
  const mount = path.slice(0, path.length - withoutQuery(url).length)
  return HOST.test(host) && MOUNT_PATH.test(mount)
    ? Either.right(`${scheme}://${host}${mount}`)
    : Either.left(badRequest("the Host header is not a host name"))
}

/** A configured base URL in the form that paths are added to, or undefined if it is not one. */
export const normalBase = (url: string): string | undefined => {
  const parsed = URL.canParse(url) ? new URL(url) : undefined
  const isPlain = parsed && /^https?:$/.test(parsed.protocol) && parsed.href === parsed.origin + parsed.pathname
  return isPlain ? parsed.href.replace(/\/$/, "") : undefined
}
