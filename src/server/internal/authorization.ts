import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { Refusal } from "../exchange/Answer.js"
import type { Access, ServerOptions } from "../ServerOptions.js"

/** Whether a host name or address is this machine's own. */
export const isLoopback = (host: string): boolean => /^(localhost|\[?::1\]?|(::ffff:)?127(\.\d{1,3}){3})$/i.test(host)

/** Compares in a time that does not depend on where the first difference lies, so timing gives no token away. */
const isToken = (given: string | undefined, token: Redacted.Redacted<string> | undefined): boolean => {
  if (given === undefined || token === undefined) return false
  const secret = Redacted.value(token)
  let difference = given.length ^ secret.length
  for (let index = 0; index < given.length; index++) {
    difference |= given.charCodeAt(index) ^ secret.charCodeAt(index % secret.length)
  }
  return difference === 0
}

/** A loopback address is not enough: a proxy or a browser on this machine sends other people's requests from it too. */
const isLocalClient = ({ headers, remoteAddress }: HttpServerRequest, corsOrigins: ReadonlyArray<string> = []) => {
  const { origin } = headers
  return Option.exists(remoteAddress, isLoopback)
    && headers["forwarded"] === undefined && headers["x-forwarded-for"] === undefined
    && (origin === undefined || corsOrigins.includes(origin))
}

const hostNameOf = (url: string) => URL.canParse(url) ? new URL(url).hostname : undefined

/** Whether a request's `Host` is an address, or a name that the server has been given. */
export const hostCheck = (allowed: ReadonlyArray<string> | undefined, baseUrl = "") => {
  const names = new Set(["localhost", hostNameOf(baseUrl), ...allowed?.map((name) => name.toLowerCase()) ?? []])
  return ({ headers }: HttpServerRequest): boolean => {
    if (allowed === undefined) return true
    const name = hostNameOf(`http://${headers["host"] ?? "localhost"}`)
    return name !== undefined && (names.has(name) || /^[\d.]+$|^\[/.test(name))
  }
}

const bearerOf = ({ headers }: HttpServerRequest) => /^bearer +(.+)$/i.exec(headers["authorization"] ?? "")?.[1]

const FOREIGN_HOST = "this Host is not the server's own; name it in baseUrl (--base-url), or send a token"

const refuse = (status: 401 | 403, detail: string) =>
  Effect.fail(new Refusal({ status, detail, headers: { "www-authenticate": status === 401 ? "Bearer" : undefined } }))

/** The request headers that decide who may read, for `Vary`. Without them a browser's next user gets its cached pages. */
export const credentialHeaders = <R>(options: ServerOptions<R>): ReadonlyArray<string> => {
  // A hook may go by anything, such as a header of its own. `*` makes a cache ask again every time.
  if (options.authorize) return ["authorization", "cookie", "*"]
  // Under a host name that is not allowed, only a token reads.
  const needsTokenElsewhere = options.writeToken !== undefined && options.allowedHosts !== undefined
  return options.readToken !== undefined || needsTokenElsewhere ? ["authorization"] : []
}

/** Fails with 401 or 403 unless a request may do what it wants. */
export const makeGuard = <R>(options: ServerOptions<R>) => {
  const { anonymousWrites = "loopback", authorize, corsOrigins, readToken, writeToken } = options
  const isAllowedHost = hostCheck(options.allowedHosts, options.baseUrl)
  return (access: Access): Effect.Effect<void, Refusal, R> => {
    const { kind, request } = access
    const credentials = request.headers["authorization"]
    if (authorize) {
      return Effect.flatMap(
        authorize(access),
        (isAllowed) =>
          isAllowed ? Effect.void : refuse(credentials === undefined ? 401 : 403, `this ${kind} is not allowed`)
      )
    }
    const bearer = bearerOf(request)
    if (isToken(bearer, writeToken)) return Effect.void
    if (!isToken(bearer, readToken) && !isAllowedHost(request)) {
      return refuse(403, FOREIGN_HOST)
    }
    if (kind === "read") {
      return !readToken || isToken(bearer, readToken) ? Effect.void : refuse(401, "reads need a valid bearer token")
    }
    if (writeToken) {
      return isToken(bearer, readToken)
        ? refuse(403, "this token only reads")
        : refuse(401, "writes need a valid bearer token")
    }
    const isAllowed = anonymousWrites === "always"
      || (anonymousWrites === "loopback" && isLocalClient(request, corsOrigins))
    return isAllowed
      ? Effect.void
      : refuse(403, "writes from other machines and from web pages need a write token to be set")
  }
}

/** Fails unless a request may see the names of streams. A web page elsewhere must not learn them from a visitor's machine. */
export const makeListingGuard = <R>(
  { allowedHosts = [], authorize, baseUrl, corsOrigins, readToken, writeToken }: ServerOptions<R>
) => {
  const isAllowedHost = hostCheck(allowedHosts, baseUrl)
  return (request: HttpServerRequest): Effect.Effect<void, Refusal> => {
    const { host, origin } = request.headers
    if (!authorize && [readToken, writeToken].some((token) => isToken(bearerOf(request), token))) return Effect.void
    if (!authorize && readToken) return refuse(401, "reads need a valid bearer token")
    if (!isAllowedHost(request)) return refuse(403, FOREIGN_HOST)
    const isOwn = origin === undefined || origin.replace(/^https?:\/\//, "") === host || corsOrigins?.includes(origin)
    return isOwn
      ? Effect.void
      : refuse(403, "the list of streams is open only to the origins in corsOrigins (--cors-origin)")
  }
}
