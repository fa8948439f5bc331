import * as Effect from "effect/Effect"
import type { Http } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import { quoted } from "../../internal/safeText.js"
import type { PageError } from "../../model/errors.js"
import { parseOperation } from "../../wire/entities/entityHeaders.js"
import { EventParser } from "../../wire/entities/entityReader.js"
import { parseHttpDate } from "../../wire/headers/httpDates.js"
import type { PartHeaders } from "../../wire/multipart/HeaderBlock.js"
import type { Finding } from "../Finding.js"
import { boundaryIn, parseReply } from "../pages/pageReading.js"

/** A Set holds 16 million entries at most. */
const IDS_PER_SET = 8_000_000

/** What the pages of a feed before this one held. */
export class FeedHistory {
  time = -Infinity
  private readonly ids = [new Set<string>()]

  has(id: string): boolean {
    return this.ids.some((ids) => ids.has(id))
  }

  add(id: string): void {
    const newest = this.ids.at(-1)!
    newest.add(id)
    if (newest.size === IDS_PER_SET) this.ids.push(new Set())
  }
}

const copyHeaders = ({ count, names, values }: PartHeaders) =>
  new Map(names.slice(0, count).map((name, index) => [name, values[index]!]))

/** The problem with a header that must be there and must parse, if it has one. */
const problemsOfRequired = (name: string, value: string | undefined, parse: (value: string) => unknown = String) => {
  if (!value) return [`${name} is missing`]
  return parse(value) === undefined ? [`${name} is not valid: ${quoted(value)}`] : []
}

/** Checks one page and its entities: a feed's if `history` is given, else a snapshot's. `findings` grows as it goes. */
export const verifyPage = Effect.fnUntraced(function*(
  http: Http,
  reply: Reply,
  page: string,
  history: FeedHistory | undefined,
  findings: Array<Finding>
): Effect.fn.Return<void, PageError> {
  const aboutPage = (problem: string) => findings.push({ page, problem })
  const parser = new EventParser(yield* boundaryIn(reply), http.settings.maxHeaderBytes, copyHeaders)
  problemsOfRequired("Last-Modified", reply.headers["last-modified"], parseHttpDate).forEach(aboutPage)

  let headers = new Map<string, string>()
  let entity = 0
  let length = 0
  let time = history?.time ?? -Infinity
  const ids = new Set<string>()
  const checkEntity = () => {
    const contentId = headers.get("content-id")
    const declared = headers.get("content-length")
    const modified = headers.get("last-modified")
    const problems = [
      ...problemsOfRequired("Content-Type", headers.get("content-type")),
      ...problemsOfRequired("Last-Modified", modified, parseHttpDate)
    ]
    if (declared !== undefined && !(/^\d+$/.test(declared) && Number(declared) === length)) {
      problems.push(`Content-Length is ${quoted(declared)} and the body has ${length} bytes`)
    }
    if (history) {
      const operation = (value: string) => value.startsWith("http-equiv=") ? parseOperation(value) : undefined
      problems.push(
        ...problemsOfRequired("Content-ID", contentId),
        ...problemsOfRequired("Operation-Type", headers.get("operation-type"), operation)
      )
      if (contentId && (ids.has(contentId) || history.has(contentId))) problems.push("Content-ID is repeated")
      if (contentId) ids.add(contentId)
      const millis = parseHttpDate(modified ?? "") ?? time
      if (millis < time) problems.push(`Last-Modified goes back by ${(time - millis) / 1000} s`)
      time = millis
    }
    for (const problem of problems) findings.push({ page, entity, contentId, problem })
  }

  yield* parseReply(reply, parser, (events) =>
    Effect.sync(() => {
      for (const event of events) {
        if (event._tag === "Bytes") length += event.bytes.length
        else if (event._tag === "End") checkEntity()
        else {
          headers = event.header
          length = 0
          entity++
        }
      }
    }), "maxPageBytes")

  if (entity === 0) aboutPage("the page has no entities")
  if (!history) return
  if ((parseHttpDate(reply.headers["last-modified"] ?? "") ?? time) < time) {
    aboutPage("the page's Last-Modified is older than its last entity")
  }
  // Only now, so that a page that is read again does not repeat its own IDs.
  history.time = time
  for (const id of ids) history.add(id)
})
