import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import type { HttpClient } from "@effect/platform/HttpClient"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Logger from "effect/Logger"
import * as Predicate from "effect/Predicate"
import * as Redacted from "effect/Redacted"
import type { CollectionError } from "../../collection/CollectionTypes.js"
import type { IndexOptions } from "../../http/ClientOptions.js"
import type { ConnectionOptions } from "../ConnectionTypes.js"
import { invalidInput, thrownFor } from "./plainErrors.js"

/** Tells the user what they would otherwise not learn. */
export const warn = (...message: ReadonlyArray<unknown>): void => console.warn("effect-datareplication:", ...message)

/** Errors are left out too, since they reach the user as exceptions. */
const warningsOnly = Logger.make(({ logLevel, message }) => {
  if (logLevel._tag === "Warning") warn(...[message].flat())
})

/** Provides the platform's `fetch`, and a log that has only warnings. */
export const withRuntime = <A, E>(effect: Effect.Effect<A, E, HttpClient>): Effect.Effect<A, E> =>
  effect.pipe(
    Effect.provide([FetchHttpClient.layer, Logger.replace(Logger.defaultLogger, warningsOnly)]),
    Effect.withTracerEnabled(false)
  )

/** Rejects with an ordinary error, or with the signal's reason. */
export const runToPromise = async <A>(effect: Effect.Effect<A, CollectionError>, signal?: AbortSignal): Promise<A> => {
  signal?.throwIfAborted()
  const fiber = Effect.runFork(effect)
  const interrupt = () => fiber.unsafeInterruptAsFork(fiber.id())
  signal?.addEventListener("abort", interrupt)
  const exit = await new Promise<Exit.Exit<A, CollectionError>>((resolve) => fiber.addObserver(resolve))
  signal?.removeEventListener("abort", interrupt)
  if (Exit.isSuccess(exit)) return exit.value
  signal?.throwIfAborted()
  throw thrownFor(exit.cause)
}

const TOKEN_TIMEOUT = "30 seconds"

const bearer = (token: string) => Redacted.make(`Bearer ${token}`)

const authorizationOf = (token: ConnectionOptions["token"]): IndexOptions["authorization"] => {
  if (token === undefined) return undefined
  if (typeof token === "string") return bearer(token)
  if (typeof token !== "function") throw invalidInput("`token` must be a string, or a function that gives one")
  return Effect.tryPromise({ try: async () => token(), catch: (cause) => cause }).pipe(
    // One call that never settles would otherwise stop every later request.
    Effect.interruptible,
    Effect.timeoutFail({
      duration: TOKEN_TIMEOUT,
      onTimeout: () => `the function \`token\` took over ${TOKEN_TIMEOUT}`
    }),
    Effect.filterOrFail(Predicate.isString, () => "the function `token` did not give a string"),
    Effect.map(bearer)
  )
}

/** The options of the clients underneath. */
export const clientOptionsOf = (options: ConnectionOptions): IndexOptions => ({
  authorization: authorizationOf(options.token),
  // Its entries are no properties, so they would silently not be sent.
  headers: options.headers instanceof Headers ? Object.fromEntries(options.headers) : options.headers,
  trustedOrigins: options.trustedOrigins,
  maxRedirects: options.maxRedirects,
  maxEntityBytes: options.maxEntityBytes,
  maxHeaderBytes: options.maxHeaderBytes,
  maxPageBytes: options.maxPageBytes,
  maxDecompressedBytes: options.maxDecompressedBytes,
  maxIndexBytes: options.maxIndexBytes
})
