import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import type { JWTPayload, JWTVerifyGetKey, JWTVerifyOptions } from "jose"
import * as errors from "jose/errors"
import { jwtVerify } from "jose/jwt/verify"
import type { Refusal } from "../exchange/Answer.js"
import { expiredToken, invalidToken } from "../internal/authorization.js"
import type { KeySource } from "./keySet.js"

const MAX_TOKEN_LENGTH = 16 * 1024
/**
 * How many characters of verified tokens are remembered. A follower sends its token with every poll, and checking a
 * signature costs some twenty times as much as finding it here.
 */
const REMEMBERED_LENGTH = 8 * 1024 * 1024
/** The issuer's clock may be ahead of ours, and a token is used the moment that it is made. `exp` gets no such leeway. */
const NOT_BEFORE_LEEWAY_SECONDS = 30

/** What a good token grants. */
export interface Claims {
  /** Names, and prefixes that end in `*`. */
  readonly streams: ReadonlyArray<string>
  readonly endsAt: number
}

/** What a token has to be. */
export type TokenRules = Pick<JWTVerifyOptions, "issuer" | "audience"> & { readonly algorithms: Array<string> }

/** The set may have several keys that could fit, if the token names none. */
const verifyWithAny = async (token: string, keys: JWTVerifyGetKey, options: JWTVerifyOptions): Promise<JWTPayload> => {
  try {
    return (await jwtVerify(token, keys, options)).payload
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error
    for await (const key of error) {
      try {
        return (await jwtVerify(token, key, options)).payload
      } catch (keyError) {
        if (!(keyError instanceof errors.JWSSignatureVerificationFailed)) throw keyError
      }
    }
    throw new errors.JWSSignatureVerificationFailed()
  }
}

const isForOtherKey = (error: unknown) =>
  error instanceof errors.JWKSNoMatchingKey || error instanceof errors.JWSSignatureVerificationFailed

const claimProblem = ({ claim, reason }: errors.JWTClaimValidationFailed) => {
  if (reason === "missing") return `the token has no claim "${claim}"`
  if (reason === "invalid") return `the token's claim "${claim}" is malformed`
  if (claim === "nbf") return "the token is not valid yet"
  return claim === "iss" ? "the token is from another issuer" : "the token is for another audience"
}

/** In our own words, since jose's messages can repeat parts of the token. */
const refusalOf = (error: unknown, { algorithms }: TokenRules): Refusal => {
  if (error instanceof errors.JWTExpired) return expiredToken()
  if (error instanceof errors.JWTClaimValidationFailed) return invalidToken(claimProblem(error))
  if (error instanceof errors.JOSEAlgNotAllowed) {
    return invalidToken(
      `the token's algorithm is not ${algorithms.length > 1 ? "one of " : ""}${algorithms.join(", ")}`
    )
  }
  if (error instanceof errors.JWKSNoMatchingKey) return invalidToken("the key set has no key for this token")
  if (error instanceof errors.JWSSignatureVerificationFailed) return invalidToken("the token's signature is wrong")
  if (error instanceof errors.JWSInvalid || error instanceof errors.JWTInvalid) {
    return invalidToken("the bearer token is not a signed JWT")
  }
  return invalidToken("the token's header, or the key that it names, is not supported")
}

const isPattern = (entry: unknown): entry is string => typeof entry === "string" && /^[^/]+\/.|\*$/s.test(entry)

const claimsOf = ({ exp = NaN, streams }: JWTPayload): Effect.Effect<Claims, Refusal> => {
  // JSON reads 1e999 as infinity.
  if (!Number.isFinite(exp)) return invalidToken(`the token's claim "exp" is malformed`)
  if (Array.isArray(streams) && streams.every(isPattern)) return Effect.succeed({ streams, endsAt: exp * 1000 })
  return invalidToken(
    `the token's claim "streams" must be an array of names such as "docs/1", or of prefixes such as "docs/*"`
  )
}

/** Makes the function that gives a token's claims, or fails with a 401, or with a 503 while there are no keys. */
export const makeTokenVerifier = (source: KeySource, rules: TokenRules) => {
  const verified = new Map<string, { readonly claims: Claims; readonly keys: JWTVerifyGetKey }>()
  let rememberedLength = 0

  const remember = (token: string, claims: Claims, keys: JWTVerifyGetKey, now: number) => {
    if (!verified.delete(token)) rememberedLength += token.length
    verified.set(token, { claims, keys })
    for (const [oldest, entry] of verified) {
      if (rememberedLength <= REMEMBERED_LENGTH && entry.claims.endsAt > now) break
      verified.delete(oldest)
      rememberedLength -= oldest.length
    }
  }

  const verify = Effect.fnUntraced(function*(token: string, known: JWTVerifyGetKey) {
    const now = yield* Clock.currentTimeMillis
    const options = {
      ...rules,
      requiredClaims: ["exp", "streams"],
      clockTolerance: NOT_BEFORE_LEEWAY_SECONDS,
      currentDate: new Date(now)
    }
    const attempt = (keys: JWTVerifyGetKey) =>
      Effect.either(Effect.tryPromise({ try: () => verifyWithAny(token, keys, options), catch: (error) => error }))
    let result = yield* attempt(known)
    const keys = result._tag === "Left" && isForOtherKey(result.left) ? yield* source.latest : known
    if (keys !== known) result = yield* attempt(keys)
    if (result._tag === "Left") return yield* refusalOf(result.left, rules)
    const claims = yield* claimsOf(result.right)
    remember(token, claims, keys, now)
    return claims
  })

  return Effect.fnUntraced(function*(token: string) {
    if (token.length > MAX_TOKEN_LENGTH) {
      return yield* invalidToken(`the token is longer than ${MAX_TOKEN_LENGTH} characters`)
    }
    const keys = yield* source.current
    const entry = verified.get(token)
    const claims = entry?.keys === keys ? entry.claims : yield* verify(token, keys)
    const now = yield* Clock.currentTimeMillis
    return now < claims.endsAt ? claims : yield* expiredToken()
  })
}
