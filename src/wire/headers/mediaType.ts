import { parseParameters, scanTo } from "./headerParameters.js"

const ESSENCE = /^[\w!#$%&'*+.^`|~-]+\/[\w!#$%&'*+.^`|~-]+$/
/** RFC 2046 allows 70 characters; some writers use a few more. */
const MAX_BOUNDARY_LENGTH = 200

/** The lower-case `type/subtype` of a media type, or undefined if it has none. */
export const essenceOf = (mediaType: string): string | undefined => {
  const essence = mediaType.slice(0, scanTo(mediaType, 0, ";")).trim().toLowerCase()
  return ESSENCE.test(essence) ? essence : undefined
}

/** Whether a stream of this type is in Durable Streams' JSON mode. */
export const isJsonMode = (mediaType: string): boolean => essenceOf(mediaType) === "application/json"

/** The boundary of any multipart type, or undefined if this is not one or lacks a usable boundary. */
export const boundaryOf = (mediaType: string): string | undefined => {
  if (!essenceOf(mediaType)?.startsWith("multipart/")) return undefined
  const boundary = parseParameters(mediaType, 0).values.get("boundary")
  return boundary && boundary.length <= MAX_BOUNDARY_LENGTH && !/[\r\n]/.test(boundary) ? boundary : undefined
}

/** The content type of a page with this boundary. */
export const multipartType = (boundary: string): string => `multipart/mixed; boundary="${boundary}"`
