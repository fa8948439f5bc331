import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Redacted from "effect/Redacted"
import { makeAppender } from "../../log/append/appender.js"
import { assignInBackground } from "../../log/append/backgroundAssigner.js"
import { sweepInBackground } from "../../log/cleanup/sweep.js"
import { InvalidInput } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import { repositories } from "../../storage/internal/storeServices.js"
import { isPrintableAscii } from "../../wire/entities/entityCheck.js"
import { Refusal } from "../exchange/Answer.js"
import { makeCompactionJobs } from "../exchange/compactionJobs.js"
import type { Server } from "../exchange/Exchange.js"
import { makeLiveReaders } from "../exchange/liveReaders.js"
import { makeRenderCache } from "../exchange/renderCache.js"
import { TAKES_GZIP } from "../exchange/requestBody.js"
import { failureAnswer, preflight, sharedHeaders, textAnswer, toResponse } from "../exchange/responses.js"
import { makeUploadBudget } from "../exchange/uploadBudget.js"
import { listStreams } from "../overview/listingRoutes.js"
import { rootPage } from "../overview/rootPage.js"
import type { ServerOptions } from "../ServerOptions.js"
import { makeGuard, makeListingGuard } from "./authorization.js"
import { makeDrain } from "./drain.js"
import { metricsAnswer } from "./prometheus.js"
import { makeRefusalLog } from "./refusalLog.js"
import { normalBase, parseTarget, pathOf, requestBase, withoutQuery } from "./requestTarget.js"
import { handlerFor } from "./routes.js"
import { serverSettings } from "./serverSettings.js"
import { makeStandby } from "./standby.js"

const LISTING = "/streams"

const checkedBase = (option: string, url: string | undefined): Effect.Effect<string | undefined, InvalidInput> =>
  url === undefined || normalBase(url) !== undefined
    ? Effect.succeed(url && normalBase(url))
    : Effect.fail(
      new InvalidInput({ detail: `${option} must be an absolute http(s) URL without credentials or a query` })
    )

const makeServer = Effect.fnUntraced(function*<R>(options: ServerOptions<R>) {
  const store = yield* repositories
  const settings = serverSettings(options)
  const isStandby = options.leader !== undefined
  if (options.assignPages && !isStandby) yield* assignInBackground(store, options)
  const isPrivate = options.readToken !== undefined || options.authorize !== undefined
  const server: Server = {
    store,
    settings,
    options,
    append: yield* makeAppender(store, options),
    live: yield* makeLiveReaders(store, settings.maxLiveReaders),
    cache: makeRenderCache(settings.cacheBytes),
    compact: yield* makeCompactionJobs(store, options),
    uploads: makeUploadBudget(settings.maxUploadBytes),
    isStandby,
    isLiveShared: options.cacheLive === true && !isPrivate,
    wakeSweeper: isStandby ? () => {} : yield* sweepInBackground(store),
    caching: {
      forever: `${isPrivate ? "private" : "public"}, max-age=31536000, immutable`,
      revalidate: isPrivate ? "private, no-cache" : "no-cache"
    }
  }
  return server
})

/** The app that answers every request. It is interruptible, so that a client that leaves ends its request. */
export const makeApp = Effect.fnUntraced(function*<R>(options: ServerOptions<R>) {
  const baseUrl = yield* checkedBase("baseUrl", options.baseUrl)
  const leader = yield* checkedBase("leader", options.leader)
  if ([options.readToken, options.writeToken].some((token) => token && !isPrintableAscii(Redacted.value(token)))) {
    return yield* new InvalidInput({ detail: "a token must be printable ASCII, and not empty" })
  }
  const server = yield* makeServer(options)
  const standby = leader === undefined ? undefined : yield* makeStandby(leader)
  const admit = yield* makeDrain(server.live.dismiss)
  const guard = makeGuard(options)
  const guardListing = makeListingGuard(options)
  const logRefusal = makeRefusalLog()
  const shared = sharedHeaders(options.corsOrigins)
  const sharedByListing = sharedHeaders(options.corsOrigins ?? [])

  const answer = Effect.fnUntraced(function*(request: HttpServerRequest) {
    const { method, url } = request
    const path = withoutQuery(url)
    const isWrite = method !== "GET" && method !== "HEAD"
    yield* admit
    if (method === "OPTIONS") return preflight(request.headers["access-control-request-headers"])
    if (path === "/health" && !isWrite) return yield* Effect.as(server.store.streams.list(0, 1), textAnswer(200, "ok"))
    if (path === "/metrics" && !isWrite) {
      return yield* Effect.zipRight(guard({ request, stream: undefined, kind: "read" }), metricsAnswer)
    }
    if (options.listing && !isWrite && (path === "/" || path === "")) return rootPage()
    if (path === LISTING && !isWrite) {
      if (!options.listing) {
        return yield* new Refusal({ status: 404, detail: "this server does not list its streams (listing)" })
      }
      yield* guardListing(request)
      return yield* listStreams(
        server.store,
        new URLSearchParams(url.slice(path.length)),
        (stream) => Effect.isSuccess(guard({ request, stream, kind: "read" }))
      )
    }
    if (options.readOnly && isWrite) return yield* new Refusal({ status: 403, detail: "this server is read-only" })
    const target = yield* parseTarget(path)
    const handler = yield* handlerFor(target.route, method)
    // A standby passes writes on, so it is for the leader to allow them.
    if (!(standby && isWrite)) yield* guard({ request, stream: target.name, kind: isWrite ? "write" : "read" })
    return yield* (standby ? standby(target, isWrite, handler) : handler)({
      server,
      request,
      isHead: method === "HEAD",
      name: target.name,
      url: (baseUrl ?? (yield* requestBase(request))) + pathOf(target.name),
      params: target.rest.slice(1),
      query: new URLSearchParams(url.slice(path.length))
    })
  })

  const counters = new Map<number, Effect.Effect<void>>()
  const count = (status: number) => {
    if (!counters.has(status)) {
      counters.set(status, Metric.increment(Metric.tagged(Metrics.requests, "status", String(status))))
    }
    return counters.get(status)!
  }
  return Effect.flatMap(
    HttpServerRequest,
    (request) =>
      Effect.flatMap(
        Effect.catchAll(answer(request), failureAnswer),
        (answered) =>
          Effect.as(
            answered.status < 400
              ? count(answered.status)
              : Effect.zipRight(count(answered.status), logRefusal(request, answered)),
            toResponse(
              answered,
              {
                ...(withoutQuery(request.url) === LISTING ? sharedByListing : shared)(request.headers["origin"]),
                ...request.method !== "GET" && TAKES_GZIP
              },
              request.method === "HEAD"
            )
          )
      )
  ).pipe(Effect.interruptible)
})
