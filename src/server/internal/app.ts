import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Metric from "effect/Metric"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { InvalidInput } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import { isPrintableAscii } from "../../wire/entities/entityCheck.js"
import { type Answer, type Failure, Refusal } from "../exchange/Answer.js"
import type { Handler } from "../exchange/Exchange.js"
import { requireReadMatch } from "../exchange/preconditions.js"
import { TAKES_GZIP } from "../exchange/requestBody.js"
import { failureAnswer, preflight, sharedHeaders, textAnswer, toResponse } from "../exchange/responses.js"
import { listStreams } from "../overview/listingRoutes.js"
import { rootPage } from "../overview/rootPage.js"
import type { Access } from "../ServerOptions.js"
import {
  type AppOptions,
  credentialHeaders,
  expiredToken,
  isPrivate,
  listingAccess,
  makeGuard,
  makeListingGuard
} from "./authorization.js"
import { makeDrain } from "./drain.js"
import { Lease, millisLeft } from "./grants.js"
import { makeServer } from "./makeServer.js"
import { metricsAnswer } from "./prometheus.js"
import { makeRefusalLog } from "./refusalLog.js"
import { normalBase, parseTarget, pathOf, requestBase, withoutQuery } from "./requestTarget.js"
import { handlerFor } from "./routes.js"
import { makeStandby } from "./standby.js"
import { WebAccess } from "./webAccess.js"

// Every request passes through here, so that none can miss a check or a header:
//
// 1. It is counted as under way, or refused if the server is shutting down.
// 2. Preflights and the server's own paths (`/health`, `/metrics`, `/`, `/streams`) are answered.
// 3. Any other path names a stream and a route. The request is authorized and given to the route's handler, which a
//    standby wraps.
// 4. A failure becomes an answer too. The answer is counted, logged if it is a refusal, and given the common headers,
//    which say whether web pages may read it. They depend on the stream only for a client that may know of it.

const LISTING_PATH = "/streams"
const READ_METHODS = new Set(["GET", "HEAD", "OPTIONS"])

const checkedBase = (option: string, url: string | undefined): Effect.Effect<string | undefined, InvalidInput> => {
  if (url === undefined) return Effect.succeed(undefined)
  const base = normalBase(url)
  if (base !== undefined) return Effect.succeed(base)
  return Effect.fail(
    new InvalidInput({ detail: `${option} must be an absolute http(s) URL without credentials or a query` })
  )
}

/** Counts answers by their status. The tagged metric is made once for each status. */
const makeStatusCounter = () => {
  const counters = new Map<number, Effect.Effect<void>>()
  return (status: number): Effect.Effect<void> => {
    if (!counters.has(status)) {
      counters.set(status, Metric.increment(Metric.tagged(Metrics.requests, "status", String(status))))
    }
    return counters.get(status)!
  }
}

/** Node never reports a body as sent once its socket is destroyed, so the request would hold its resources for good. */
const hasClientGone = ({ source }: HttpServerRequest) =>
  Predicate.hasProperty(source, "socket") && Predicate.hasProperty(source.socket, "destroyed")
  && source.socket.destroyed === true

const GONE: Answer = { status: 204 }

const queryOf = ({ url }: HttpServerRequest, path: string) => new URLSearchParams(url.slice(path.length))

/** Answers a read whose access ends at a time. */
const answerUntil = Effect.fnUntraced(function*(endsAt: number, read: ReturnType<Handler>) {
  const lease = { endsAt, isAnswerInTime: false }
  const answer = yield* Effect.catchAll(Effect.provideService(read, Lease, lease), failureAnswer)
  // The store may have been slow, and given what was committed after the token's end.
  if (!lease.isAnswerInTime && (yield* millisLeft(lease)) === 0) return yield* expiredToken()
  // A browser's cache outlasts the token and its user. Clients still have to be told that a page never changes.
  const isImmutable = answer.headers?.["cache-control"]?.includes("immutable")
  const caching = isImmutable ? "private, no-store, immutable" : "private, no-store"
  return { ...answer, headers: { ...answer.headers, "cache-control": caching } }
})

/**
 * The app that answers every request. It is interruptible, so that a client that leaves ends its request. `isOnLoopback`
 * says that only this machine can reach it.
 */
export const makeApp = Effect.fnUntraced(function*<R>(options: AppOptions<R>, isOnLoopback = false) {
  const baseUrl = yield* checkedBase("baseUrl", options.baseUrl)
  const leader = yield* checkedBase("leader", options.leader)
  if ([options.readToken, options.writeToken].some((token) => token && !isPrintableAscii(Redacted.value(token)))) {
    return yield* new InvalidInput({ detail: "a token must be printable ASCII, and not empty" })
  }
  const server = yield* makeServer(options)
  const standby = leader === undefined ? undefined : yield* makeStandby(leader)
  const admit = yield* makeDrain(server.live.endAll)
  const guard = makeGuard(options)
  const guardListing = makeListingGuard(options)
  const logRefusal = makeRefusalLog()
  const countStatus = makeStatusCounter()
  const commonHeaders = sharedHeaders(options.corsOrigins, credentialHeaders(options))
  // Unlike a stream, the list of streams is by default closed to web pages from other origins.
  const listingHeaders = sharedHeaders(options.corsOrigins ?? [], credentialHeaders(options))
  // So is a captured database. A page whose own name has been pointed at this machine needs no CORS, so `Host` is checked.
  const closedOptions = isOnLoopback ? { ...options, allowedHosts: options.allowedHosts ?? [] } : options
  const closedHeaders = sharedHeaders([], credentialHeaders(closedOptions))
  const guardClosed = makeGuard(closedOptions)

  /** Lets a request in, and gives the time at which its access ends, if there is one. */
  const letIn = (access: Access, webAccess: WebAccess) =>
    Effect.tap(guard(access), (endsAt) => {
      // A web page has a JWT only if its user has logged in there, so it needs no other permission.
      webAccess.goesByStream = endsAt === undefined
    })

  const answerListing = Effect.fnUntraced(function*(request: HttpServerRequest) {
    if (!options.listing) {
      return yield* new Refusal({ status: 404, detail: "this server does not list its streams (listing)" })
    }
    yield* guardListing(request)
    return yield* listStreams(server, queryOf(request, LISTING_PATH), listingAccess(guard, request))
  })

  const answerStream = Effect.fnUntraced(
    function*(request: HttpServerRequest, path: string, isWrite: boolean, webAccess: WebAccess) {
      if (options.readOnly && isWrite) return yield* new Refusal({ status: 403, detail: "this server is read-only" })
      const target = yield* parseTarget(path)
      const routeHandler = yield* handlerFor(target.route, request.method)
      const access: Access = { request, stream: target.name, kind: isWrite ? "write" : "read" }
      // A standby passes writes on, so it is for the leader to allow them.
      const endsAt = standby && isWrite ? undefined : yield* letIn(access, webAccess)
      const base = baseUrl ?? (yield* requestBase(request, options.scheme))
      const handler = standby ? standby(target, isWrite, routeHandler) : routeHandler
      const answer = handler({
        server,
        request,
        isHead: request.method === "HEAD",
        name: target.name,
        url: base + pathOf(target.name),
        params: target.rest.slice(1),
        query: queryOf(request, path),
        webAccess
      })
      return yield* endsAt === undefined || isWrite ? answer : answerUntil(endsAt, answer)
    }
  )

  const route = (request: HttpServerRequest, webAccess: WebAccess): Effect.Effect<Answer, Failure, R | Scope.Scope> => {
    const { method } = request
    const path = withoutQuery(request.url)
    if (method === "OPTIONS") return Effect.succeed(preflight(request.headers["access-control-request-headers"]))
    const isWrite = method !== "GET" && method !== "HEAD"
    if (isWrite) return answerStream(request, path, isWrite, webAccess)
    if (path === "/health") return Effect.as(server.store.streams.list(0, 1), textAnswer(200, "ok"))
    if (path === "/metrics") {
      return Effect.zipRight(letIn({ request, stream: undefined, kind: "read" }, webAccess), metricsAnswer(webAccess))
    }
    if (options.listing && (path === "/" || path === "")) return Effect.sync(rootPage)
    if (path === LISTING_PATH) return answerListing(request)
    return answerStream(request, path, isWrite, webAccess)
  }

  const respond = (request: HttpServerRequest, answer: Answer, headersFor: typeof commonHeaders) => {
    const headers = { ...headersFor(request.headers["origin"]), ...request.method !== "GET" && TAKES_GZIP }
    const counted = countStatus(answer.status)
    const recorded = answer.status < 400 ? counted : Effect.zipRight(counted, logRefusal(request, answer))
    return Effect.map(
      recorded,
      () => toResponse(hasClientGone(request) ? GONE : answer, headers, request.method === "HEAD")
    )
  }

  const respondClosed = (request: HttpServerRequest, answer: Answer, stream: string | undefined) => {
    const checksHost = isOnLoopback && stream !== undefined && (request.method === "GET" || request.method === "HEAD")
    return Effect.as(checksHost ? Effect.asVoid(guardClosed({ request, stream, kind: "read" })) : Effect.void, answer)
      .pipe(
        Effect.catchAll(failureAnswer),
        Effect.flatMap((allowed) => respond(request, allowed, closedHeaders))
      )
  }

  const handle = Effect.fnUntraced(function*(request: HttpServerRequest) {
    const webAccess = new WebAccess(!isPrivate(options))
    const answer = yield* admit.pipe(
      Effect.flatMap(() => route(request, webAccess)),
      Effect.flatMap((routed) => requireReadMatch(request, routed)),
      Effect.catchAll(failureAnswer)
    )
    const path = withoutQuery(request.url)
    if (path === LISTING_PATH) return yield* respond(request, answer, listingHeaders)
    // A write from no web page is spared the look-up: no browser sees its answer, and no cache keeps it.
    const isPlainWrite = !READ_METHODS.has(request.method) && request.headers["origin"] === undefined
    const isSameForAll = options.corsOrigins !== undefined || isPlainWrite || !webAccess.goesByStream
    if (isSameForAll) return yield* respond(request, answer, commonHeaders)
    const stream = Either.getOrUndefined(parseTarget(path))?.name
    if (stream !== undefined) webAccess.concerns([stream])
    const isClosed = yield* webAccess.isClosed(server.store, answer.status < 400 && request.method !== "OPTIONS")
    return yield* isClosed ? respondClosed(request, answer, stream) : respond(request, answer, commonHeaders)
  })
  return Effect.interruptible(Effect.flatMap(HttpServerRequest, handle))
})
