import * as Reactivity from "@effect/experimental/Reactivity"
import type { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Mailbox from "effect/Mailbox"
import * as Stream from "effect/Stream"
import { randomToken } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"

type Service = Reactivity.Reactivity["Type"]

const ownServices = new WeakMap<SqlClient, Service>()

/** Has a client's reactive queries listen to `own` as well as to the service that the client was built with. */
const alsoListenTo = (client: SqlClient, own: Service) => {
  const { reactiveMailbox: original } = client
  const reactiveMailbox: SqlClient["reactiveMailbox"] = Effect.fnUntraced(function*(keys, query) {
    const forwarded = yield* original(keys, Effect.void)
    // Its first run is no invalidation.
    yield* Effect.ignore(forwarded.take)
    yield* Effect.forkScoped(Effect.ignore(Effect.forever(Effect.zipRight(forwarded.take, own.invalidate(keys)))))
    return yield* own.query(keys, query)
  })
  const reactive: SqlClient["reactive"] = (keys, query) =>
    Stream.unwrapScoped(Effect.map(reactiveMailbox(keys, query), Mailbox.toStream))
  Object.assign(client, { reactive, reactiveMailbox })
}

/** Whether invalidating a key in a service reaches a client's reactive queries. Those run at once when it does. */
const reaches = (service: Service, client: SqlClient) =>
  Effect.scoped(Effect.gen(function*() {
    const key = [randomToken()]
    const runs = yield* client.reactiveMailbox(key, Effect.void)
    yield* Effect.ignore(runs.take)
    yield* Effect.zipRight(service.invalidate(key), yieldToEventLoop)
    return (yield* Effect.orDie(runs.clear)).length > 0
  }))

/**
 * Gives the effect that invalidates a table's key. A client keeps its `Reactivity` to itself, and that is the one in the
 * context only if both were built in one go. Otherwise its queries would never update, so they are given a second one.
 */
export const invalidatorFor = Effect.fnUntraced(function*(client: SqlClient, table: string) {
  const shared = yield* Reactivity.Reactivity
  if (!ownServices.has(client) && !(yield* reaches(shared, client))) {
    const own = yield* Reactivity.make
    if (!ownServices.has(client)) alsoListenTo(client, ownServices.set(client, own).get(client)!)
  }
  return Effect.sync(() => [shared, ownServices.get(client)].forEach((service) => service?.unsafeInvalidate([table])))
})
