// Captures the table `items`. Prints 0 once it has started, and then how many rows a consumer has had so far.
import { Replicator } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { PostgresStore } from "effect-datareplication/postgres"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"

const [database = "", server] = process.argv.slice(2)
let total = 0
await Effect.gen(function*() {
  console.log(total)
  yield* TableCapture.install("items")
  yield* Stream.runForEach(
    Replicator.events(`${server}/public/items`, { follow: true }),
    (event) => Effect.sync(() => {
      if (!("entities" in event)) return
      total += event.entities.length
      console.log(total)
    })
  )
}).pipe(
  Effect.provide([
    PostgresStore.layer({ url: Redacted.make(database) }),
    Layer.provide(Replicator.layer(), NodeTransport.layer())
  ]),
  Effect.runPromise
)
