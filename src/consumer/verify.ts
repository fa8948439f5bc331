import type * as HttpClient from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import type * as Stream from "effect/Stream"
import type { IndexOptions } from "../http/ClientOptions.js"
import { type Http, makeHttp, withReply } from "../http/internal/Http.js"
import type { Reply } from "../http/internal/Reply.js"
import { retrying } from "../http/internal/retry.js"
import { type Emit, fromBatches } from "../internal/batchStream.js"
import { reportProgress } from "../internal/progress.js"
import { printableUrl, quoted } from "../internal/safeText.js"
import type { HttpError, LimitExceeded, PageError } from "../model/errors.js"
import type { FeedPageHeader } from "../model/Page.js"
import { parseLinks } from "../wire/headers/linkHeader.js"
import { essenceOf } from "../wire/headers/mediaType.js"
import { FeedHistory, verifyPage } from "./checks/verifyPage.js"
import { isTrimmedBefore, makeProber, type Probe } from "./feed/feedStart.js"
import { markIn } from "./feed/offsetHeaders.js"
import type { Finding } from "./Finding.js"
import { feedPageHeader } from "./pages/pageReading.js"
import { readIndex, withLatest } from "./snapshot/loadIndex.js"

const problemOf = (error: PageError) => error._tag === "LimitExceeded" ? error.message : error.detail

/** Checks one page, and gives its links if it is a feed's and they could be read. */
const checkPage = Effect.fnUntraced(function*(http: Http, url: string, emit: Emit<Finding>, history?: FeedHistory) {
  const page = printableUrl(url)
  let findings: Array<Finding> = []
  let header: FeedPageHeader | undefined
  const attempt = withReply(http.open({ url }), (reply) =>
    Effect.gen(function*() {
      findings = []
      yield* reply.expectOk
      if (history) {
        const links = feedPageHeader(reply)
        header = Either.getOrUndefined(links)
        if (Either.isLeft(links)) findings.push({ page, problem: links.left.detail })
        else if (!parseLinks(reply.headers["link"] ?? "")?.self) {
          findings.push({ page, problem: "the self link is missing" })
        }
      }
      yield* verifyPage(http, reply, page, history, findings)
    }))
  yield* Effect.catchAll(
    retrying(http.settings.retry, attempt),
    (error) => Effect.sync(() => findings.push({ page, problem: problemOf(error) }))
  )
  yield* emit(findings)
  yield* reportProgress("pages checked", 1)
  return header
})

/** The URLs of the pages up to `entry`, oldest first, by their prev links. */
const walkBack = Effect.fnUntraced(function*(http: Http, entry: FeedPageHeader, emit: Emit<Finding>) {
  const probe = makeProber({ http, retry: http.settings.retry })
  const urls = new Set([entry.self])
  for (let page: FeedPageHeader | undefined = entry; page?.prev !== undefined;) {
    if (urls.has(page.prev)) {
      yield* emit([{ page: printableUrl(page.self), problem: "the prev links form a loop" }])
      break
    }
    const probed: Either.Either<Probe, PageError> = yield* Effect.either(probe(page.prev))
    if (Either.isLeft(probed) && isTrimmedBefore(page)(probed.left)) break
    urls.add(page.prev)
    // What is wrong with the page is reported when it is read.
    page = Either.getOrUndefined(probed)?.page
  }
  return [...urls].toReversed()
})

const verifyFeed = Effect.fnUntraced(function*(http: Http, entry: FeedPageHeader, emit: Emit<Finding>) {
  const urls = yield* walkBack(http, entry, emit)
  const known = new Set(urls)
  const history = new FeedHistory()
  for (const [index, url] of urls.entries()) {
    const header = yield* checkPage(http, url, emit, history)
    if (!header) continue
    const problems: Array<string> = []
    // This library's server has several names for a page, which differ in their mark.
    const pageOf = (link: string) => markIn(header.httpHeaders) ? link.replace(/(\/\w+-\d+)-[\w-]+$/, "$1") : link
    const expect = (relation: "self" | "prev" | "next", wanted: string | undefined) => {
      const actual = header[relation]
      if (wanted === undefined || (actual !== undefined && pageOf(actual) === pageOf(wanted))) return
      const is = actual === undefined ? "is missing" : `is ${printableUrl(actual)}`
      problems.push(`the ${relation} link ${is} where the other links say ${printableUrl(wanted)}`)
    }
    expect("self", url)
    expect("prev", urls[index - 1])
    expect("next", urls[index + 1])
    if (index === urls.length - 1 && header.next !== undefined) {
      if (known.has(header.next)) problems.push("the next links form a loop")
      else urls.push(header.next)
      known.add(header.next)
    }
    yield* emit(problems.map((problem) => ({ page: printableUrl(url), problem })))
  }
})

/** Tells a feed from a snapshot by its first response, and gives the rest of the work. */
const chooseChecks = Effect.fnUntraced(function*(http: Http, reply: Reply, emit: Emit<Finding>) {
  yield* reply.expectOk
  if (reply.status === 204) return Effect.void
  const type = reply.headers["content-type"] ?? ""
  const report = (problem: string) => emit([{ page: printableUrl(reply.url), problem }])
  if (essenceOf(type)?.startsWith("multipart/")) {
    const entry = feedPageHeader(reply)
    return Either.isRight(entry)
      ? verifyFeed(http, entry.right, emit)
      : Effect.asVoid(checkPage(http, reply.url, emit, new FeedHistory()))
  }
  const checkPages = yield* readIndex(reply).pipe(
    Effect.map(({ pages }) => Effect.forEach(pages, (url) => checkPage(http, url, emit), { discard: true })),
    Effect.catchTag("SnapshotIndexError", ({ detail }) => Effect.succeed(report(`not a snapshot index: ${detail}`)))
  )
  return essenceOf(type) === "application/json"
    ? checkPages
    : Effect.zipRight(report(`the Content-Type is ${quoted(type)}, not multipart or application/json`), checkPages)
})

/**
 * Walks anyone's feed or snapshot and reports each departure from the datareplication.io spec. It fails only if `url`
 * itself cannot be read. It keeps every content ID of a feed in memory.
 *
 * @example
 * ```ts
 * import { Console, Stream } from "effect"
 * import { verify } from "effect-datareplication"
 *
 * export const report = Stream.runForEach(verify("http://127.0.0.1:4437/shop/products/feed"), Console.log)
 * ```
 */
export const verify = (
  url: string,
  options: IndexOptions = {}
): Stream.Stream<Finding, HttpError | LimitExceeded, HttpClient.HttpClient> =>
  fromBatches((emit) =>
    Effect.flatMap(makeHttp(options), (httpFor) => {
      const http = httpFor(url)
      return Effect.flatten(
        retrying(http.settings.retry, withLatest(http, { url }, (reply) => chooseChecks(http, reply, emit)))
      )
    })
  )
