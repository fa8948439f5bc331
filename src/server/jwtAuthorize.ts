import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { encodeUtf8 } from "../internal/bytes.js"
import { InvalidInput } from "../model/errors.js"
import { bearerOf, isLoopback, refuse } from "./internal/authorization.js"
import { noteEnd, noteRefusal } from "./internal/grants.js"
import { type KeySource, makeKeySet } from "./jwt/keySet.js"
import { makeTokenVerifier } from "./jwt/tokenVerifier.js"
import type { Access } from "./ServerOptions.js"

/** How `jwtAuthorize` verifies tokens. It takes either `jwksUrl` or `secret`. */
export interface JwtOptions {
  /** Where the issuer publishes its public keys. It is an https URL, or an http URL on this machine. */
  readonly jwksUrl?: string | undefined
  /** The secret that tokens are signed with, by HS256. It has at least 32 bytes. */
  readonly secret?: Redacted.Redacted<string> | undefined
  /** What the claim `iss` has to be. Defaults to anything. */
  readonly issuer?: string | undefined
  /** What the claim `aud` has to be, or to include. Defaults to anything. */
  readonly audience?: string | undefined
}

/** RFC 7518 asks for this much. Anyone who has one token can try out shorter secrets at home. */
const MIN_SECRET_BYTES = 32
const PUBLIC_KEY_ALGORITHMS = [
  ...["RS", "PS", "ES"].flatMap((family) => [256, 384, 512].map((bits) => `${family}${bits}`)),
  "EdDSA",
  "Ed25519"
]

const invalid = (detail: string) => Effect.fail(new InvalidInput({ detail }))

const secretKey = (secret: Redacted.Redacted<string>): Effect.Effect<KeySource, InvalidInput> => {
  const bytes = encodeUtf8(Redacted.value(secret))
  if (bytes.length < MIN_SECRET_BYTES) {
    return invalid(`secret (--jwt-secret) must have at least ${MIN_SECRET_BYTES} bytes, or it can be guessed`)
  }
  const keys = Effect.succeed(() => bytes)
  return Effect.succeed({ current: keys, latest: keys })
}

const publishedKeys = (jwksUrl: string): Effect.Effect<KeySource, InvalidInput> => {
  const url = URL.canParse(jwksUrl) ? new URL(jwksUrl) : undefined
  if (url === undefined || !/^https?:$/.test(url.protocol) || url.username !== "" || url.password !== "") {
    return invalid("jwksUrl (--jwks-url) must be an absolute https URL without credentials")
  }
  if (url.protocol === "http:" && !isLoopback(url.hostname)) {
    return invalid(
      "jwksUrl (--jwks-url) must be https unless it is on this machine, or the keys can be swapped on the way"
    )
  }
  return makeKeySet(url.href)
}

const keySourceOf = ({ jwksUrl, secret }: JwtOptions) => {
  if (jwksUrl !== undefined && secret === undefined) return publishedKeys(jwksUrl)
  if (secret !== undefined && jwksUrl === undefined) return secretKey(secret)
  return invalid("tokens are verified with either jwksUrl (--jwks-url) or secret (--jwt-secret); give one of them")
}

const covers = (pattern: string, stream: string) =>
  pattern.endsWith("*") ? stream.startsWith(pattern.slice(0, -1)) : stream === pattern

/**
 * Makes an `authorize` for the server that lets the bearer of a JSON Web Token read the streams in its claim `streams`:
 * an array of names, and of prefixes that end in `*`. It allows no write, and not the metrics.
 *
 * The server tells a refused client the cause, and ends a live read when its token expires. Both also hold if you call the
 * function from an `authorize` of your own.
 *
 * @example
 * ```ts
 * import { Effect, Layer } from "effect"
 * import { jwtAuthorize, ReplicationServer } from "effect-datareplication/server"
 *
 * export const server = Layer.unwrapEffect(Effect.gen(function*() {
 *   const authorize = yield* jwtAuthorize({ jwksUrl: "https://login.example/keys", audience: "documents" })
 *   return ReplicationServer.layer({ authorize })
 * }))
 * ```
 */
export const jwtAuthorize: (
  options: JwtOptions
) => Effect.Effect<(access: Access) => Effect.Effect<boolean>, InvalidInput> = Effect.fnUntraced(
  function*(options: JwtOptions) {
    const { audience, issuer } = options
    if (issuer === "") return yield* invalid("issuer (--jwt-issuer) must not be empty")
    if (audience === "") return yield* invalid("audience (--jwt-audience) must not be empty")
    const verify = makeTokenVerifier(yield* keySourceOf(options), {
      algorithms: options.secret === undefined ? PUBLIC_KEY_ALGORITHMS : ["HS256"],
      ...issuer !== undefined && { issuer },
      ...audience !== undefined && { audience }
    })

    // Made once, since an error is slow to make, and a list of streams meets this one for every other tenant.
    const notNamed = refuse(403, `the token's claim "streams" does not have this stream`)

    const check = Effect.fnUntraced(function*({ kind, request, stream }: Access) {
      const token = bearerOf(request)
      if (token === undefined) return yield* refuse(401, `${kind}s need a valid bearer token`)
      const { endsAt, streams } = yield* verify(token)
      if (kind === "write") return yield* refuse(403, "this token only reads")
      if (stream === undefined) return yield* refuse(403, "this token reads streams, and not the metrics")
      if (streams.some((pattern) => covers(pattern, stream))) return endsAt
      return yield* notNamed
    })

    return (access: Access) =>
      Effect.matchEffect(check(access), {
        onFailure: (refusal) => Effect.as(noteRefusal(refusal), false),
        onSuccess: (endsAt) => Effect.as(noteEnd(endsAt), true)
      })
  }
)
