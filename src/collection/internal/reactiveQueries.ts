// A reactive query of a `SqlClient` runs again when its key is invalidated in the `Reactivity` service that the client
// was built with. The client does not expose that service, and it is the one in our context only if both were built in
// one go. Otherwise a query on a replica's table would never update, so such a client is given a second service.
import * as Reactivity from "@effect/experimental/Reactivity"
import type { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Stream from "effect/Stream"
import { randomToken } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"

type Service = Reactivity.Reactivity["Type"]

const ADDED_SERVICE = Symbol("effect-datareplication/AddedReactivity")

/** A client remembers its second service, so that all the replicas on it share one. */
type Client = SqlClient & { readonly [ADDED_SERVICE]?: Service }

/** Has a client's reactive queries listen to `own` as well as to the service that the client was built with. */
const alsoListenTo = (client: SqlClient, own: Service) => {
  const { reactiveMailbox: original } = client
  const reactiveMailbox: SqlClient["reactiveMailbox"] = Effect.fnUntraced(function*(keys, query) {
    const forwarded = yield* original(keys, Effect.void)
    // A query runs once when it starts. Only its later runs stand for invalidations.
    yield* Effect.ignore(forwarded.take)
    const forwardOne = Effect.zipRight(forwarded.take, own.invalidate(keys))
    yield* forwardOne.pipe(Effect.forever, Effect.ignore, Effect.forkScoped)
    return yield* own.query(keys, query)
  })
  const reactive: SqlClient["reactive"] = (keys, query) =>
    Stream.unwrapScoped(Effect.map(reactiveMailbox(keys, query), Mailbox.toStream))
  Object.assign(client, { reactive, reactiveMailbox })
  // Not enumerable, so that a copy of the client, which may have other query members, is checked for itself.
  Object.defineProperty(client, ADDED_SERVICE, { value: own })
}

/** Whether invalidating a key in a service reaches a client's reactive queries. Those run at once when it does. */
const reaches = (service: Service, client: SqlClient) =>
  Effect.scoped(Effect.gen(function*() {
    const key = [randomToken()]
    const runs = yield* client.reactiveMailbox(key, Effect.void)
    yield* Effect.ignore(runs.take)
    yield* service.invalidate(key)
    yield* yieldToEventLoop
    const laterRuns = yield* Effect.orDie(runs.clear)
    return laterRuns.length > 0
  }))

/** Gives the effect that makes a client's reactive queries on a table run again. */
export const invalidatorFor = Effect.fnUntraced(function*(client: Client, table: string) {
  const shared = yield* Reactivity.Reactivity
  if (!client[ADDED_SERVICE]) {
    const isReached = yield* reaches(shared, client)
    if (!isReached) {
      const own = yield* Reactivity.make
      // Another replica on this client may have added one in the meantime.
      if (!client[ADDED_SERVICE]) alsoListenTo(client, own)
    }
  }
  return Effect.sync(() => {
    shared.unsafeInvalidate([table])
    client[ADDED_SERVICE]?.unsafeInvalidate([table])
  })
})
