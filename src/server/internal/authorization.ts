import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { Refusal } from "../exchange/Answer.js"
import type { ListingAccess } from "../overview/listingRoutes.js"
import type { Access, ServerOptions } from "../ServerOptions.js"
import { Verdict } from "./grants.js"

/** The server's options, with those that only `serve` has. */
export interface AppOptions<R> extends ServerOptions<R> {
  /** Decides on requests that have neither the read nor the write token. It goes by `Authorization` alone. */
  readonly authorizeOthers?: ((access: Access) => Effect.Effect<boolean>) | undefined
  /** The scheme of links, where neither `baseUrl` nor the request gives one. */
  readonly scheme?: "http" | "https" | undefined
}

/** Whether some may not read. */
export const isPrivate = <R>({ authorize, authorizeOthers, readToken }: AppOptions<R>): boolean =>
  readToken !== undefined || authorize !== undefined || authorizeOthers !== undefined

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

/** A request's bearer token. */
export const bearerOf = ({ headers }: HttpServerRequest): string | undefined =>
  /^bearer +(.+)$/i.exec(headers["authorization"] ?? "")?.[1]

const FOREIGN_HOST = "this Host is not the server's own; name it in baseUrl (--base-url), or send a token"

/** Fails for lack of credentials, or of rights. */
export const refuse = (status: 401 | 403, detail: string): Effect.Effect<never, Refusal> =>
  Effect.fail(new Refusal({ status, detail, headers: { "www-authenticate": status === 401 ? "Bearer" : undefined } }))

const INVALID_TOKEN = 'Bearer error="invalid_token"'

/** The refusal of a token that a new one may mend. */
export const invalidToken = (detail: string): Refusal =>
  new Refusal({ status: 401, detail, headers: { "www-authenticate": INVALID_TOKEN } })

/** The refusal of a token that is past its time. */
export const expiredToken = (): Refusal => invalidToken("the token has expired")

/** The request headers that decide who may read, for `Vary`. Without them a browser's next user gets its cached pages. */
export const credentialHeaders = <R>(options: AppOptions<R>): ReadonlyArray<string> => {
  // A hook may go by anything, such as a header of its own. `*` makes a cache ask again every time.
  if (options.authorize) return ["authorization", "cookie", "*"]
  // Under a host name that is not allowed, only a token reads.
  const needsTokenElsewhere = options.writeToken !== undefined && options.allowedHosts !== undefined
  return isPrivate(options) || needsTokenElsewhere ? ["authorization"] : []
}

const ask = <R>(
  authorize: (access: Access) => Effect.Effect<boolean, never, R>,
  access: Access
): Effect.Effect<number | undefined, Refusal, R> =>
  Effect.suspend(() => {
    const verdict: Verdict["Type"] = {}
    return Effect.flatMap(Effect.provideService(authorize(access), Verdict, verdict), (isAllowed) => {
      if (isAllowed) return Effect.succeed(verdict.endsAt)
      const status = access.request.headers["authorization"] === undefined ? 401 : 403
      return verdict.refusal ?? refuse(status, `this ${access.kind} is not allowed`)
    })
  })

const WITHOUT_END = Effect.succeed(undefined)

/** Fails unless a request may do what it wants. It gives the time at which that ends, if there is one. */
export const makeGuard = <R>(options: AppOptions<R>) => {
  const { anonymousWrites = "loopback", authorize, authorizeOthers, corsOrigins, readToken, writeToken } = options
  const isAllowedHost = hostCheck(options.allowedHosts, options.baseUrl)

  const guardWrite = (request: HttpServerRequest, hasReadToken: boolean) => {
    if (writeToken) {
      return hasReadToken ? refuse(403, "this token only reads") : refuse(401, "writes need a valid bearer token")
    }
    const isAllowed = anonymousWrites === "always"
      || (anonymousWrites === "loopback" && isLocalClient(request, corsOrigins))
    return isAllowed
      ? WITHOUT_END
      : refuse(403, "writes from other machines and from web pages need a write token to be set")
  }

  return (access: Access): Effect.Effect<number | undefined, Refusal, R> => {
    const { kind, request } = access
    if (authorize) return ask(authorize, access)
    const bearer = bearerOf(request)
    if (isToken(bearer, writeToken)) return WITHOUT_END
    const hasReadToken = isToken(bearer, readToken)
    // Where there are tenants, one of them may be behind a request from this machine.
    if (authorizeOthers && kind === "write" && !writeToken) return refuse(403, "writes need a write token to be set")
    if (authorizeOthers && !hasReadToken) return ask(authorizeOthers, access)
    if (!hasReadToken && !isAllowedHost(request)) return refuse(403, FOREIGN_HOST)
    if (kind === "write") return guardWrite(request, hasReadToken)
    return !readToken || hasReadToken ? WITHOUT_END : refuse(401, "reads need a valid bearer token")
  }
}

/** Fails unless a request may see the names of streams. A web page elsewhere must not learn them from a visitor's machine. */
export const makeListingGuard = <R>(
  { allowedHosts = [], authorize, authorizeOthers, baseUrl, corsOrigins, readToken, writeToken }: AppOptions<R>
) => {
  const isAllowedHost = hostCheck(allowedHosts, baseUrl)
  return (request: HttpServerRequest): Effect.Effect<void, Refusal> => {
    const { host, origin } = request.headers
    if (!authorize && [readToken, writeToken].some((token) => isToken(bearerOf(request), token))) return Effect.void
    if (authorizeOthers) {
      // A good token is refused the metrics with 403, and is shown its own streams.
      const asked = ask(authorizeOthers, { request, stream: undefined, kind: "read" })
      return Effect.asVoid(Effect.catchIf(asked, ({ status }) => status === 403, () => Effect.void))
    }
    if (!authorize && readToken) return refuse(401, "reads need a valid bearer token")
    if (!isAllowedHost(request)) return refuse(403, FOREIGN_HOST)
    const isOwn = origin === undefined || origin.replace(/^https?:\/\//, "") === host || corsOrigins?.includes(origin)
    return isOwn
      ? Effect.void
      : refuse(403, "the list of streams is open only to the origins in corsOrigins (--cors-origin)")
  }
}

/** Which streams a request is shown. Neither a bad token nor a check that cannot decide may pass for having none. */
export const listingAccess = <R>(
  guard: (access: Access) => Effect.Effect<unknown, Refusal, R>,
  request: HttpServerRequest
): ListingAccess<R> => {
  // Going on would give a list that is silently short, and check a bad token once for every stream.
  const isFatal = ({ headers, status }: Refusal) => status === 503 || headers?.["www-authenticate"] === INVALID_TOKEN
  const mayRead = (stream: string | undefined) =>
    Effect.matchEffect(guard({ request, stream, kind: "read" }), {
      onFailure: (refusal) => isFatal(refusal) ? Effect.fail(refusal) : Effect.succeed(false),
      onSuccess: () => Effect.succeed(true)
    })
  // The caller is checked about no stream, so that the answer is the same whether or not there are any.
  return { mayRead, checkCaller: mayRead(undefined) }
}
