import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { withReply } from "../../http/internal/Http.js"
import { checkMark, generationOf } from "../../log/read/history.js"
import { whyBehind } from "../../log/read/summary.js"
import { findStream } from "../../log/streams/streamRecords.js"
import { Header } from "../../wire/protocol.js"
import { type Answer, Refusal } from "../exchange/Answer.js"
import { type Exchange, feedIdOf, type Handler } from "../exchange/Exchange.js"
import { RETRY_SOON } from "../exchange/responses.js"
import { makeOutgoingHttp } from "./outgoingHttp.js"
import { pathOf, type Target } from "./requestTarget.js"

// A standby's store is a read-only copy of the leader's, and may be behind. It must still never serve anything stale:
//
// - A write is redirected to the leader.
// - `position` is fetched from the leader, because it may have to assign pages.
// - A page that can never change is served from the copy, without asking.
// - For any other read, a HEAD asks the leader where the stream stands. If the copy has all of that, it serves the
//   read. Otherwise the read is redirected, or refused with 503 if the leader does not answer.

const LEADER_TIMEOUT = "3 seconds"

/** The headers that are kept of an answer that is fetched from the leader. */
const PASSED_ON = ["content-type", "retry-after", Header.feedBehind]

const unreachable = () =>
  new Refusal({
    status: 503,
    detail: "this standby cannot reach its leader to check that it is up to date",
    headers: RETRY_SOON
  })

/** Makes the wrapper that a standby puts around each route's handler. */
export const makeStandby = Effect.fnUntraced(function*(leader: string) {
  const http = yield* makeOutgoingHttp({ idleTimeout: LEADER_TIMEOUT, maxRedirects: 0 })

  /** Whether this node has all that the leader had when it was asked, which is after the request arrived. */
  const isFresh = Effect.fnUntraced(function*({ name, request, server }: Exchange) {
    const { headers, status } = yield* withReply(
      http.open({
        url: leader + pathOf(name),
        method: "HEAD",
        headers: { authorization: request.headers["authorization"] }
      }),
      Effect.succeed
    ).pipe(Effect.mapError(unreachable))
    if (status >= 500) return yield* unreachable()
    const local = yield* findStream(server.store, name)
    if (local === undefined) return status === 404
    // A read renews a sliding expiry, which only the leader can write.
    if (local.ttlSeconds !== undefined) return false
    const isCaughtUp = headers[Header.feedId] === feedIdOf(local)
      // A tenant without rows has no revision of its own, and gets a new generation with each new template.
      && (local.revision > 0 || headers[Header.feedGeneration] === generationOf(local))
      && local.revision >= Number(headers[Header.feedRevision])
    if (!isCaughtUp) return false
    // The leader may know of a backlog that is not in the stream's record.
    if (headers[Header.feedBehind] !== undefined && whyBehind(local) === undefined) return false
    // After a failover, a copy of the old leader can have a higher revision and other entities.
    const mark = headers[Header.feedHistory]
    if (mark === undefined) return true
    const verdict = yield* checkMark(server.store, local, mark)
    return verdict !== "Other"
  })

  /** Fetches the leader's answer. Unlike a redirect, this works for a client that cannot reach or does not trust the leader. */
  const fromLeader = ({ request }: Exchange, path: string) =>
    withReply(
      http.open({ url: leader + path, headers: { authorization: request.headers["authorization"] } }),
      (reply) =>
        Effect.map(reply.bytes("maxIndexBytes"), (body): Answer => ({
          status: reply.status,
          headers: Object.fromEntries(PASSED_ON.map((name) => [name, reply.headers[name]])),
          body
        }))
    ).pipe(Effect.mapError(unreachable))

  return (target: Target, isWrite: boolean, handler: Handler): Handler =>
    Effect.fnUntraced(function*(exchange) {
      const search = exchange.query.size > 0 ? `?${exchange.query}` : ""
      const path = [pathOf(target.name), ...target.rest.map(encodeURIComponent)].join("/")
      const redirect: Answer = { status: 307, headers: { location: leader + path + search } }
      if (isWrite) return redirect
      if (target.route === "position") return yield* fromLeader(exchange, path + search)
      if (target.isPage) {
        // A sealed page is the same on every node, and never changes.
        const local = Option.getOrUndefined(yield* Effect.option(handler(exchange)))
        if (local?.headers?.["cache-control"] === exchange.server.caching.forever) return local
      }
      const canServe = yield* isFresh(exchange)
      return canServe ? yield* handler(exchange) : redirect
    })
})
