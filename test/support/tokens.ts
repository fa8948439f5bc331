import { type CryptoKey, type JWTHeaderParameters, type JWTPayload, SignJWT } from "jose"

export const JWT_SECRET = "a secret for tests, of more than 32 bytes"

/** A token that is good for an hour unless the claims say otherwise. By default it is signed with `JWT_SECRET`. */
export const signToken = (
  claims: Record<string, unknown>,
  key: CryptoKey | Uint8Array = new TextEncoder().encode(JWT_SECRET),
  header: JWTHeaderParameters = { alg: "HS256" }
): Promise<string> =>
  new SignJWT({ exp: Date.now() / 1000 + 3600, ...claims } satisfies JWTPayload).setProtectedHeader(header).sign(key)

export const bearer = (token: string) => ({ authorization: `Bearer ${token}` })
