import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { InvalidInput } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import { isPrintableAscii } from "../../wire/entities/entityCheck.js"
import { type Answer, type Failure, Refusal } from "../exchange/Answer.js"
import { TAKES_GZIP } from "../exchange/requestBody.js"
import { failureAnswer, preflight, sharedHeaders, textAnswer, toResponse } from "../exchange/responses.js"
import { listStreams } from "../overview/listingRoutes.js"
import { rootPage } from "../overview/rootPage.js"
import type { ServerOptions } from "../ServerOptions.js"
import { credentialHeaders, makeGuard, makeListingGuard } from "./authorization.js"
import { makeDrain } from "./drain.js"
import { makeServer } from "./makeServer.js"
import { metricsAnswer } from "./prometheus.js"
import { makeRefusalLog } from "./refusalLog.js"
import { normalBase, parseTarget, pathOf, requestBase, withoutQuery } from "./requestTarget.js"
import { handlerFor } from "./routes.js"
import { makeStandby } from "./standby.js"

// Every request passes through here, so that none can miss a check or a header:
//
// 1. It is counted as under way, or refused if the server is shutting down.
// 2. Preflights and the server's own paths (`/health`, `/metrics`, `/`, `/streams`) are answered.
// 3. Any other path names a stream and a route. The request is authorized and given to the route's handler, which a
//    standby wraps.
// 4. A failure becomes an answer too. The answer is counted, logged if it is a refusal, and given the common headers.

const LISTING_PATH = "/streams"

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

const queryOf = ({ url }: HttpServerRequest, path: string) => new URLSearchParams(url.slice(path.length))

/** The app that answers every request. It is interruptible, so that a client that leaves ends its request. */
export const makeApp = Effect.fnUntraced(function*<R>(options: ServerOptions<R>) {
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

  const answerListing = Effect.fnUntraced(function*(request: HttpServerRequest) {
    if (!options.listing) {
      return yield* new Refusal({ status: 404, detail: "this server does not list its streams (listing)" })
    }
    yield* guardListing(request)
    const mayRead = (stream: string) => Effect.isSuccess(guard({ request, stream, kind: "read" }))
    return yield* listStreams(server, queryOf(request, LISTING_PATH), mayRead)
  })

  const answerStream = Effect.fnUntraced(function*(request: HttpServerRequest, path: string, isWrite: boolean) {
    if (options.readOnly && isWrite) return yield* new Refusal({ status: 403, detail: "this server is read-only" })
    const target = yield* parseTarget(path)
    const routeHandler = yield* handlerFor(target.route, request.method)
    // A standby passes writes on, so it is for the leader to allow them.
    if (!(standby && isWrite)) yield* guard({ request, stream: target.name, kind: isWrite ? "write" : "read" })
    const base = baseUrl ?? (yield* requestBase(request))
    const handler = standby ? standby(target, isWrite, routeHandler) : routeHandler
    return yield* handler({
      server,
      request,
      isHead: request.method === "HEAD",
      name: target.name,
      url: base + pathOf(target.name),
      params: target.rest.slice(1),
      query: queryOf(request, path)
    })
  })

  const route = (request: HttpServerRequest): Effect.Effect<Answer, Failure, R | Scope.Scope> => {
    const { method } = request
    const path = withoutQuery(request.url)
    if (method === "OPTIONS") return Effect.succeed(preflight(request.headers["access-control-request-headers"]))
    const isWrite = method !== "GET" && method !== "HEAD"
    if (isWrite) return answerStream(request, path, isWrite)
    if (path === "/health") return Effect.as(server.store.streams.list(0, 1), textAnswer(200, "ok"))
    if (path === "/metrics") return Effect.zipRight(guard({ request, stream: undefined, kind: "read" }), metricsAnswer)
    if (options.listing && (path === "/" || path === "")) return Effect.sync(rootPage)
    if (path === LISTING_PATH) return answerListing(request)
    return answerStream(request, path, isWrite)
  }

  const respond = (request: HttpServerRequest, answer: Answer) => {
    const headersFor = withoutQuery(request.url) === LISTING_PATH ? listingHeaders : commonHeaders
    const headers = { ...headersFor(request.headers["origin"]), ...request.method !== "GET" && TAKES_GZIP }
    const counted = countStatus(answer.status)
    const recorded = answer.status < 400 ? counted : Effect.zipRight(counted, logRefusal(request, answer))
    return Effect.as(recorded, toResponse(answer, headers, request.method === "HEAD"))
  }

  const handle = (request: HttpServerRequest) =>
    admit.pipe(
      Effect.flatMap(() => route(request)),
      Effect.catchAll(failureAnswer),
      Effect.flatMap((answer) => respond(request, answer))
    )
  return Effect.interruptible(Effect.flatMap(HttpServerRequest, handle))
})
