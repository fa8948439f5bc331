import { parseParameters, scanTo } from "./headerParameters.js"

/** The links between feed pages, as they were written. */
export interface Links {
  self?: string
  prev?: string
  next?: string
}

const RELATIONS: ReadonlyMap<string, keyof Links> = new Map([
  ["self", "self"],
  ["prev", "prev"],
  ["previous", "prev"],
  ["next", "next"]
])

/**
 * Reads a `Link` header whose lines were joined by commas. It takes RFC 8288's form, and the form without angle
 * brackets that the datareplication.io spec shows. A malformed header gives undefined, and not the links
 * before the fault, since a missed `next` would look like the end of the feed.
 */
export const parseLinks = (header: string): Links | undefined => {
  const links: Links = {}
  for (let at = 0; at < header.length; at++) {
    if (" \t,".includes(header[at]!)) continue
    const bracketed = header[at] === "<"
    const end = scanTo(header, at, bracketed ? ">" : ";")
    if (end === header.length) return undefined
    const target = header.slice(bracketed ? at + 1 : at, end).trim()
    const parameters = parseParameters(header, end)
    at = parameters.end
    // An anchor makes it a link from some other resource.
    if (parameters.values.has("anchor")) continue
    for (const name of parameters.values.get("rel")?.toLowerCase().split(/[ \t]/) ?? []) {
      const relation = RELATIONS.get(name)
      if (relation) links[relation] ??= target
    }
  }
  return links
}

/** One `Link` line. */
export const formatLink = (url: string, relation: keyof Links): string => `<${url}>; rel=${relation}`
