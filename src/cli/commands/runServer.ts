import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import type * as HttpApp from "@effect/platform/HttpApp"
import * as HttpMiddleware from "@effect/platform/HttpMiddleware"
import * as HttpRouter from "@effect/platform/HttpRouter"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import { createServer } from "node:http"
import type { Socket } from "node:net"
import { describe, printable } from "../../internal/safeText.js"
import { InvalidInput, type RepositoryError } from "../../model/errors.js"
import { Compaction } from "../../producer/Compaction.js"
import { makeApp } from "../../server/internal/app.js"
import { isLoopback } from "../../server/internal/authorization.js"
import { serverSettings } from "../../server/internal/serverSettings.js"
import { storeLayer } from "../internal/storeLayer.js"
import { IoError, print } from "../internal/terminal.js"
import type { ServeFlags } from "./serveFlags.js"

/** Longer than the minute for which common proxies keep a connection, so that they close it first. */
const KEEP_ALIVE_MILLIS = 65_000

const withPrefix = (url: string | undefined, prefix: string) => {
  const base = url?.replace(/\/$/, "")
  return base === undefined || base.endsWith(prefix) ? base : base + prefix
}

/** A router costs every request two copies of the context, so there is none unless a prefix needs it. */
const mountedAt = (prefix: string, app: HttpApp.Default<never, Scope.Scope>): HttpApp.Default<never, Scope.Scope> =>
  prefix === "" ? app : Effect.orElseSucceed(
    HttpRouter.mountApp(HttpRouter.empty, `/${prefix.slice(1)}`, app),
    () => HttpServerResponse.text(`streams are under ${prefix}/\n`, { status: 404 })
  )

const listen = Effect.fnUntraced(function*(host: string, port: number, idleMillis: number) {
  // An upload is limited by its size and its silences, so Node's five minutes for a whole request are lifted.
  const node = createServer({ keepAliveTimeout: KEEP_ALIVE_MILLIS, headersTimeout: 60_000, requestTimeout: 0 })
  // A client that has stopped reading would hold its response for ever. A quiet socket with nothing unsent is either
  // waiting for its answer or, if it has no request under way, finished with.
  const underWay = new WeakMap<Socket, number>()
  const track = (socket: Socket, change: number) => underWay.set(socket, (underWay.get(socket) ?? 0) + change)
  node.on("request", ({ socket }, response) => {
    track(socket, 1)
    response.once("close", () => track(socket, -1))
  })
  node.setTimeout(
    idleMillis,
    (socket: Socket) => socket.writableLength > 0 || !underWay.get(socket) ? socket.destroy() : undefined
  )
  const server = yield* NodeHttpServer.make(() => node, { host, port, backlog: 4096 }).pipe(
    Effect.catchAllDefect((cause) => Effect.fail({ cause })),
    Effect.mapError(({ cause }) => new IoError({ message: printable(`cannot listen: ${describe(cause)}`) }))
  )
  yield* Effect.addFinalizer(() => Effect.sync(() => node.closeAllConnections()))
  return server
})

const run = Effect.fnUntraced(function*(flags: ServeFlags) {
  const { compactEvery, host = "127.0.0.1", port = 4437, prefix = "" } = flags
  // The app drains first, while the server still answers.
  const appScope = yield* Effect.acquireRelease(Scope.make(), (scope, exit) => Scope.close(scope, exit))
  const app = yield* Scope.extend(
    makeApp<never>({
      ...flags,
      baseUrl: withPrefix(flags.baseUrl, prefix),
      leader: withPrefix(flags.leader, prefix),
      corsOrigins: flags.corsOrigins.length > 0 ? flags.corsOrigins : undefined,
      allowedHosts: isLoopback(host) && flags.corsOrigins.length > 0
        ? flags.corsOrigins.map((origin) => new URL(origin).hostname)
        : undefined,
      anonymousWrites: isLoopback(host) ? "loopback" : "never",
      assignPages: true
    }),
    appScope
  )
  if (compactEvery) yield* Layer.build(Compaction.layer({ ...flags, schedule: Schedule.spaced(compactEvery) }))

  const server = yield* listen(host, port, serverSettings(flags).idleMillis)
  yield* server.serve(mountedAt(prefix, app)).pipe(
    HttpMiddleware.withTracerDisabledWhenEffect(() => true),
    // Every request copies the context several times, and needs nothing from it.
    Effect.mapInputContext(Context.pick(Scope.Scope)<Scope.Scope>)
  )
  yield* Effect.addFinalizer(() => Scope.close(appScope, Exit.void))
  const bound = server.address._tag === "TcpAddress" ? server.address.port : port
  yield* Effect.ignore(print(`listening on http://${host.includes(":") ? `[${host}]` : host}:${bound}\n`))
  return yield* Effect.never
})

/** Runs the server until it is interrupted. */
export const serve = (flags: ServeFlags): Effect.Effect<never, InvalidInput | RepositoryError | IoError> => {
  const refuse = (detail: string) => Effect.fail(new InvalidInput({ detail }))
  if (flags.trim && !flags.compactEvery) return refuse("--trim needs --compact-every")
  if (flags.leader && flags.compactEvery) return refuse("a standby cannot compact; give --compact-every to the leader")
  return run(flags).pipe(Effect.scoped, Effect.provide(storeLayer(flags.store ?? Redacted.make("datareplication.db"))))
}
