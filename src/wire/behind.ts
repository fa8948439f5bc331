import * as Option from "effect/Option"
import { decodeRange, encodeUtf8 } from "../internal/bytes.js"
import { Header } from "./protocol.js"

/** Percent-encoding triples this at most, and proxies allow about 4 KiB for all of a response's headers. */
const MAX_REASON_BYTES = 400

/** The `Feed-Behind` header for a reason, or no header. */
export const behindHeader = (reason: string | undefined): Readonly<Record<string, string>> => {
  if (reason === undefined) return {}
  const start = decodeRange(encodeUtf8(reason).subarray(0, MAX_REASON_BYTES))
  // A proxy may drop a header that is empty.
  return { [Header.feedBehind]: encodeURIComponent(start || "unknown") }
}

/** Why a response says that its stream is behind, if it does. */
export const behindIn = (headers: Readonly<Record<string, string>>): string | undefined => {
  const value = headers[Header.feedBehind]
  if (value === undefined) return undefined
  return Option.getOrElse(Option.liftThrowable(decodeURIComponent)(value), () => value)
}
