import * as Predicate from "effect/Predicate"
import type { ProxyServer } from "./proxySettings.js"

/** A request did not get past its proxy. It has no `cause`, since only the innermost message of an error is printed. */
export class ProxyFailure extends Error {
  private constructor(
    message: string,
    /** What the proxy answered, if it did. */
    readonly status: number | undefined,
    /** The system's code for a failed connection, by which an outage is reported at once. */
    readonly code?: unknown
  ) {
    super(message)
  }

  static unreachable({ label }: ProxyServer, detail: string, cause: unknown): ProxyFailure {
    const code = Predicate.hasProperty(cause, "code") ? cause.code : undefined
    return new ProxyFailure(`${label} cannot be reached: ${detail}`, undefined, code)
  }

  static refused({ headers, label }: ProxyServer, target: string, status: number): ProxyFailure {
    if (status !== 407) return new ProxyFailure(`${label} refused a tunnel to ${target} with status ${status}`, status)
    const problem = headers["proxy-authorization"] === undefined
      ? "wants a user and password; give them in that variable, as http://user:password@host:port"
      : "refused the user and password"
    return new ProxyFailure(`${label} ${problem}`, status)
  }
}
