import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import * as Predicate from "effect/Predicate"

// Things that the platform's response does not say, read from the transport's own object behind it. For any other
// client the answers are the cautious ones. Tests on each transport fail if these private names change.

const field = (value: unknown, name: string): unknown => Predicate.hasProperty(value, name) ? value[name] : undefined

const sourceOf = (response: HttpClientResponse) => field(field(response, "original") ?? response, "source")

/** Whether fetch has made the response, and so has decoded the content codings that it knows. */
export const isFetched = (response: HttpClientResponse): boolean =>
  ["basic", "cors"].includes(String(field(sourceOf(response), "type")))

/** Whether the connection died before the body was read. node:http and undici then give an empty body and no error. */
export const hasDied = (response: HttpClientResponse): boolean => {
  const source = sourceOf(response)
  const body = field(source, "body") ?? source
  return field(body, "readable") === false && field(body, "readableEnded") === false
}

/** Whether someone, such as the user's middleware, has begun to read the body. */
export const wasBodyRead = (response: HttpClientResponse): boolean => {
  const source = sourceOf(response)
  const body = field(source, "body") ?? source
  // undici's `bodyUsed` is also true of a body whose connection has died, so a Node stream is asked in its own terms.
  if (field(body, "readableDidRead") === true || field(body, "readableEnded") === true) return true
  return field(source ?? field(response, "original") ?? response, "bodyUsed") === true
}
