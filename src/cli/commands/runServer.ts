import type * as HttpApp from "@effect/platform/HttpApp"
import * as HttpMiddleware from "@effect/platform/HttpMiddleware"
import * as HttpRouter from "@effect/platform/HttpRouter"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import { identity } from "effect/Function"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import * as Scope from "effect/Scope"
import { resolve } from "node:path"
import { routineLogLevel } from "../../internal/routineLog.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput, type RepositoryError } from "../../model/errors.js"
import { Compaction } from "../../producer/Compaction.js"
import { makeApp } from "../../server/internal/app.js"
import { isLoopback } from "../../server/internal/authorization.js"
import { serverSettings } from "../../server/internal/serverSettings.js"
import { isClosedToWeb } from "../../server/internal/webAccess.js"
import { jwtAuthorize } from "../../server/jwtAuthorize.js"
import { repositories } from "../../storage/internal/storeServices.js"
import { isPostgresUrl, resolvePlace } from "../internal/databasePlace.js"
import { listen } from "../internal/listen.js"
import { stderrLogger, textLogger } from "../internal/logging.js"
import { storeLayer } from "../internal/storeLayer.js"
import { type IoError, print } from "../internal/terminal.js"
import type { ServeFlags } from "./serveFlags.js"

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

const DEFAULT_STORE = "datareplication.db"

/** Where the data is, without any password. */
const describeStore = (place: string) => {
  if (place === "memory") return "memory, which is lost at exit"
  if (!isPostgresUrl(place)) return `the SQLite file ${resolve(place)}`
  if (!URL.canParse(place)) return "PostgreSQL"
  const { host, pathname } = new URL(place)
  return `PostgreSQL at ${host}${pathname}`
}

const describeAnyone = (host: string) =>
  isLoopback(host) ? "any program on this machine" : "anyone who can reach this port"

const takesJwts = ({ jwksUrl, jwtSecret }: ServeFlags) => jwksUrl !== undefined || jwtSecret !== undefined

const describeReaders = (flags: ServeFlags, host: string) => {
  if (!takesJwts(flags)) return flags.readToken ? "the read or the write token" : describeAnyone(host)
  const readers = [
    "a JWT that names the stream",
    flags.readToken && "the read token",
    flags.writeToken && "the write token"
  ]
  return readers.filter((reader) => reader !== undefined).join(", or ")
}

const describeWriters = (flags: ServeFlags, host: string) => {
  const { leader, readOnly, writeToken } = flags
  if (readOnly) return "nobody"
  if (leader) return "whoever the leader allows"
  if (writeToken) return "the write token"
  return isLoopback(host) && !takesJwts(flags) ? describeAnyone(host) : "nobody, until --write-token is set"
}

/** Says where the data is, and who can get at it. */
const greeting = (flags: ServeFlags, host: string) => {
  const store = describeStore(flags.store ? Redacted.value(flags.store) : DEFAULT_STORE)
  return `Store: ${store}. Reads: ${describeReaders(flags, host)}. Writes: ${describeWriters(flags, host)}.`
}

const LISTED_AT_ONCE = 1000
const MOST_NAMED = 3

/** Says which captured tables any web page can read, where nothing limits that. */
const warnOfOpenTables = Effect.gen(function*() {
  const store = yield* repositories
  const names: Array<string> = []
  let page = yield* store.streams.list(-1, LISTED_AT_ONCE)
  while (page.length > 0) {
    const open = page.filter((stream) => stream.isCaptured && !stream.deleted && !isClosedToWeb(stream))
    names.push(...open.map(({ name }) => quoted(name)))
    page = yield* store.streams.list(page.at(-1)!.id, LISTED_AT_ONCE)
  }
  if (names.length === 0) return
  const more = names.length > MOST_NAMED ? ` and ${names.length - MOST_NAMED} more` : ""
  yield* Effect.logWarning(
    `Any web page in a browser that can reach this server can read the captured ${
      names.length > 1 ? "tables" : "table"
    } in `
      + `${
        names.slice(0, MOST_NAMED).join(", ")
      }${more}. To stop that, name your own site with --cors-origin, or set --read-token.`
  )
}).pipe(Effect.catchAll((error) => Effect.logWarning(`Cannot tell which tables web pages can read: ${error.message}`)))

/** Says what the other flags come to beside JWTs, where that may surprise. */
const jwtWarnings = ({ cacheLive, jwksUrl, jwtAudience, readToken, writeToken }: ServeFlags) =>
  [
    jwksUrl !== undefined && jwtAudience === undefined
    && "A JWT that these keys have signed for another service is taken too. To stop that, set --jwt-audience.",
    !readToken && !writeToken && "Nobody can read /metrics, since a JWT does not. To allow that, set --read-token.",
    cacheLive && "--cache-live does nothing beside JWTs, since no cache may share an answer that needs a token."
  ].filter((warning) => warning !== false)

const tlsFilesOf = ({ tlsCert: cert, tlsKey: key }: ServeFlags) =>
  cert === undefined || key === undefined ? undefined : { cert, key }

const hostInUrl = (host: string) => host.includes(":") ? `[${host}]` : host

const run = Effect.fnUntraced(function*(flags: ServeFlags) {
  const { compactEvery, host = "127.0.0.1", port = 4437, prefix = "" } = flags
  const tls = tlsFilesOf(flags)
  const scheme = tls ? "https" : "http"
  const jwt = { jwksUrl: flags.jwksUrl, secret: flags.jwtSecret, issuer: flags.jwtIssuer, audience: flags.jwtAudience }
  const authorizeOthers = takesJwts(flags) ? yield* jwtAuthorize(jwt) : undefined
  // The app has its own scope, so that at shutdown it can finish its requests while the server still answers.
  const appScope = yield* Effect.acquireRelease(Scope.make(), (scope, exit) => Scope.close(scope, exit))
  const app = yield* Scope.extend(
    makeApp<never>({
      ...flags,
      authorizeOthers,
      scheme,
      baseUrl: withPrefix(flags.baseUrl, prefix),
      leader: withPrefix(flags.leader, prefix),
      corsOrigins: flags.corsOrigins.length > 0 ? flags.corsOrigins : undefined,
      allowedHosts: isLoopback(host) && flags.corsOrigins.length > 0
        ? flags.corsOrigins.map((origin) => new URL(origin).hostname)
        : undefined,
      anonymousWrites: isLoopback(host) ? "loopback" : "never",
      assignPages: true,
      listing: !flags.noListing
    }, isLoopback(host)),
    appScope
  )
  if (compactEvery) yield* Layer.build(Compaction.layer({ ...flags, schedule: Schedule.spaced(compactEvery) }))

  const server = yield* listen(host, port, serverSettings(flags).idleMillis, tls)
  yield* server.serve(mountedAt(prefix, app)).pipe(
    HttpMiddleware.withTracerDisabledWhenEffect(() => true),
    // Every request copies the context several times, and needs nothing from it.
    Effect.mapInputContext(Context.pick(Scope.Scope)<Scope.Scope>)
  )
  yield* Effect.addFinalizer(() => Scope.close(appScope, Exit.void))
  const bound = server.address._tag === "TcpAddress" ? server.address.port : port
  yield* Effect.ignore(print(`listening on ${scheme}://${hostInUrl(host)}:${bound}\n`))
  yield* Effect.logInfo(greeting(flags, host))
  if (takesJwts(flags)) yield* Effect.forEach(jwtWarnings(flags), (warning) => Effect.logWarning(warning))
  else if (flags.corsOrigins.length === 0 && !flags.readToken) yield* warnOfOpenTables
  return yield* Effect.never
})

/** Runs the server until it is interrupted. */
export const serve = (flags: ServeFlags): Effect.Effect<never, InvalidInput | RepositoryError | IoError> => {
  const refuse = (detail: string) => Effect.fail(new InvalidInput({ detail }))
  if (flags.trim && !flags.compactEvery) return refuse("--trim needs --compact-every")
  if (!takesJwts(flags) && (flags.jwtIssuer !== undefined || flags.jwtAudience !== undefined)) {
    return refuse("--jwt-issuer and --jwt-audience need --jwks-url or --jwt-secret")
  }
  if ((flags.tlsCert === undefined) !== (flags.tlsKey === undefined)) {
    return refuse("--tls-cert and --tls-key go together")
  }
  if (flags.leader && flags.compactEvery) return refuse("a standby cannot compact; give --compact-every to the leader")
  if (flags.leader && flags.auditEvery && flags.auditEvery !== "off") {
    return refuse("a standby cannot audit; give --audit-every to the leader")
  }
  return resolvePlace(flags.store ? Redacted.value(flags.store) : DEFAULT_STORE).pipe(
    Effect.map(Redacted.make),
    Effect.flatMap((store) => Effect.provide(Effect.scoped(run({ ...flags, store })), storeLayer(store))),
    Effect.locally(routineLogLevel, LogLevel.Info),
    flags.logLevel ? Logger.withMinimumLogLevel(flags.logLevel) : identity,
    Effect.provide(flags.logFormat === "json" ? Logger.replace(textLogger, stderrLogger("json")) : Layer.empty)
  )
}
