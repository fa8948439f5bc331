import { Body, MemoryStore, StreamClient } from "effect-datareplication"
import type { ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Scope from "effect/Scope"
import { onTestFinished } from "vitest"
import { fetchClients, startServer } from "../support/app.js"

/** Runs an effect whose scope lasts as long as the test. */
export const forTest = <A, E>(effect: Effect.Effect<A, E, Scope.Scope>): Promise<A> => {
  const scope = Effect.runSync(Scope.make())
  onTestFinished(() => Effect.runPromise(Scope.close(scope, Exit.void)))
  return Effect.runPromise(Scope.extend(effect, scope))
}

/** The base URL of a server with an empty store. */
export const served = (options: ServerOptions = {}, port = 0): Promise<string> =>
  forTest(Effect.flatMap(Layer.build(MemoryStore.layer), (store) => Effect.provide(startServer(options, port), store)))

/** A replica that is closed with the test. */
export const closing = async <R extends { readonly close: () => Promise<void> }>(opening: Promise<R>): Promise<R> => {
  const replica = await opening
  onTestFinished(replica.close)
  return replica
}

/** Publishes JSON as it is spelt, as a producer in another language might. A PATCH is a merge patch. */
export const putJson = (
  url: string,
  key: string,
  json: string,
  operation: "PUT" | "PATCH" = "PUT"
): Promise<unknown> => {
  const body = Body.fromUtf8(json, operation === "PUT" ? "application/json" : "application/merge-patch+json")
  const publish = Effect.flatMap(StreamClient, (client) => client.publish(url, [{ key, operation, body }]))
  return Effect.runPromise(Effect.provide(publish, fetchClients()))
}
