// Reads a feed's entities in order, each once, and can then follow it.
//
// The problem: any request can fail half way, and the feed can be empty, growing or closed. So the place in the feed is
// kept in a cursor that moves with each entity delivered, and a failed request is simply made again from there. The
// cursor also chooses the request: an `OffsetCursor` for this library's server, a `PageCursor` for any other.
//
// A read is in one of these states, and `step` leads from each to the next:
//
//   NoPages  Another server's feed is empty, so there is no page for a cursor to point at. A follower looks for the
//            start again on the `poll` schedule.
//   Reading  Makes one request and delivers its entities. It stays here until the server says that nothing follows.
//   AtHead   Everything has been delivered, which `onHead` is told. A follower then goes back to Reading: with a long
//            poll if the server has offsets, and otherwise after a wait on the `poll` schedule. If the stream is behind its
//            source, a read that has to end up to date goes back too, once a second and for a limited time.
//   Done     The head was reached and the read does not follow, the stream is closed, or the schedule has ended.

import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import { withHeldConnection } from "../../http/internal/heldConnections.js"
import type { Http } from "../../http/internal/Http.js"
import { awaitingRenewal, type Contact, makeRetrier } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { FeedError } from "../../model/errors.js"
import type { StartFrom } from "../../model/StartFrom.js"
import { makeBehindWait } from "../behindWait.js"
import { counted, pageSpan } from "../pages/pageReading.js"
import { concurrencyOf } from "../snapshot/snapshotReader.js"
import { Skipper } from "./feedSkipping.js"
import { type Cursor, findStart } from "./feedStart.js"
import { type Arrival, visitOffset, type Visitor, visitPage } from "./feedVisits.js"
import type { OffsetCursor } from "./OffsetCursor.js"
import { makePrefetcher } from "./pagePrefetch.js"
import { makePollPacer } from "./pollPacing.js"

export { LONG_POLL_SECONDS } from "./OffsetCursor.js"

/** What the head of a feed looked like. */
export interface Head {
  /** Whether anything has been delivered since the last one, or this is the first, or the last was behind. */
  readonly hasNews: boolean
  /** Whether the feed has no page at all, and no offsets. */
  readonly isEmpty: boolean
  /** Why the feed lacks changes of its source for now, if it does. */
  readonly behind?: string | undefined
}

/** How to read a feed. */
export interface FeedRead<E> {
  readonly follow?: boolean | undefined
  readonly poll?: Schedule.Schedule<unknown> | undefined
  readonly networkConcurrency?: number | undefined
  /** Runs each time that the server confirms that nothing follows. */
  readonly onHead?: (head: Head) => Effect.Effect<void, E>
  /** Makes a read that does not follow wait for a stream that is behind, and fail if that lasts. */
  readonly endsUpToDate?: boolean
  /** For a read that is part of a longer one. */
  readonly contact?: Contact
}

type State =
  | { readonly _tag: "NoPages" }
  | { readonly _tag: "Reading"; readonly cursor: Cursor }
  | { readonly _tag: "AtHead"; readonly cursor: Cursor; readonly arrival: Exclude<Arrival, "More"> }
  | { readonly _tag: "Done" }

const DONE: State = { _tag: "Done" }

const startAt = (cursor: Cursor | undefined): State => cursor ? { _tag: "Reading", cursor } : { _tag: "NoPages" }

/** Reads a feed in order. */
export const readFeed = Effect.fnUntraced(function*<E = never>(
  http: Http,
  url: string,
  startFrom: StartFrom,
  options: FeedRead<E>,
  emit: Emit<FeedEntity>
) {
  type Step = Effect.fn.Return<State, E | FeedError>

  const { contact, endsUpToDate, follow = false, networkConcurrency = 8, onHead, poll = Schedule.spaced("1 second") } =
    options
  const retry = makeRetrier(http.settings, follow, contact)
  const pollSchedule = yield* Schedule.driver(poll)
  /** False if the schedule has ended. */
  const waitForPoll = Effect.isSuccess(pollSchedule.next(undefined))
  const pacer = makePollPacer()

  const startRetry = follow ? http.settings.liveRetry : http.settings.retry
  const search = Effect.suspend(() => findStart({ http, url, retry: startRetry }, startFrom))
  const start = yield* follow && contact?.wasAnswered ? awaitingRenewal(http.settings, search) : search
  let skipper = new Skipper(url, start.skip)
  let hasNews = true
  let wasBehind = false
  const waitWhileBehind = makeBehindWait(url, { follows: false })

  const window = concurrencyOf({ networkConcurrency })
  const prefetcher = yield* makePrefetcher(http, window)
  const visitor: Visitor = {
    http,
    url,
    open: prefetcher.open,
    window,
    prefetch: prefetcher.start,
    deliver: (entities) => {
      const wanted = skipper.filter(entities)
      if ("_tag" in wanted) return Effect.fail(wanted)
      hasNews ||= wanted.length > 0
      return Effect.zipRight(counted(emit)(wanted), prefetcher.delivered)
    }
  }

  const reportHead = Effect.fnUntraced(function*({ behind, isEmpty }: Omit<Head, "hasNews">) {
    const startNotFound = skipper.atHead()
    if (startNotFound) return yield* startNotFound
    if (onHead) yield* onHead({ hasNews: hasNews || wasBehind, isEmpty, behind })
    if (hasNews) yield* pollSchedule.reset
    hasNews = false
  })

  const lookForPages = Effect.fnUntraced(function*(): Step {
    yield* retry(reportHead({ isEmpty: true }))
    if (!follow) return DONE
    const mayPoll = yield* waitForPoll
    if (!mayPoll) return DONE
    // The feed was empty a moment ago, so nothing has been trimmed: a start from a time can skip from the beginning.
    const isFromTime = startFrom._tag === "Timestamp"
    const from: StartFrom = isFromTime ? { _tag: "Beginning" } : startFrom
    const found = yield* retry(findStart({ http, url, retry: Schedule.stop }, from))
    if (!isFromTime) skipper = new Skipper(url, found.skip)
    return startAt(found.cursor)
  })

  const askOnce = (cursor: OffsetCursor) =>
    Effect.suspend(() => {
      const visit = pacer.watch(cursor, visitOffset(visitor, cursor))
      if (!cursor.isWaiting) return visit
      return withHeldConnection(url, (mayHold) => {
        if (!mayHold) cursor.stopWaiting()
        return visit
      })
    })

  const readOnce = Effect.fnUntraced(function*(cursor: Cursor): Step {
    const visit = cursor._tag === "Page"
      ? retry(visitPage(visitor, cursor), () => cursor.contentId)
      : retry(askOnce(cursor), () => cursor.count)
    const arrival = yield* visit.pipe(pageSpan("FeedConsumer.page", cursor.page ?? url))
    return arrival === "More" ? { _tag: "Reading", cursor } : { _tag: "AtHead", cursor, arrival }
  })

  const waitAtHead = Effect.fnUntraced(function*(cursor: Cursor, arrival: Exclude<Arrival, "More">): Step {
    const behind = typeof arrival === "object" ? arrival.behind : undefined
    const isBehind = behind !== undefined
    yield* reportHead({ isEmpty: false, behind })
    if (isBehind !== wasBehind) pacer.noteNews()
    wasBehind = isBehind
    if (isBehind && endsUpToDate && !follow) {
      yield* waitWhileBehind(behind)
      return { _tag: "Reading", cursor }
    }
    if (!follow || arrival === "End") return DONE
    if (cursor._tag === "Page") {
      const mayPoll = yield* waitForPoll
      return mayPoll ? { _tag: "Reading", cursor } : DONE
    }
    yield* pacer.pauseIfUnheld
    const now = yield* Clock.currentTimeMillis
    cursor.waitForNews(now, { isBehind })
    return { _tag: "Reading", cursor }
  })

  const step = (state: Exclude<State, { _tag: "Done" }>): Effect.Effect<State, E | FeedError> => {
    switch (state._tag) {
      case "NoPages":
        return lookForPages()
      case "Reading":
        return readOnce(state.cursor)
      case "AtHead":
        return waitAtHead(state.cursor, state.arrival)
    }
  }

  let state = startAt(start.cursor)
  while (state._tag !== "Done") state = yield* step(state)
}, Effect.scoped)
