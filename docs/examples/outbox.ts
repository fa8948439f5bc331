// Publishes in the transaction that changes a table, so that the table and the feed cannot disagree.
// Run: npx tsx docs/examples/outbox.ts. It uses the PostgreSQL at DATABASE_URL, or else SQLite.
import { SqlClient } from "@effect/sql/SqlClient"
import { Effect, Layer, Redacted, Stream } from "effect"
import { Body, FeedConsumer, FeedProducer, StartFrom } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqliteStore } from "effect-datareplication/sqlite"
import { layerInProcess } from "effect-datareplication/testing"

const placeOrder = (id: string, isPaid: boolean) =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    yield* sql.withTransaction(Effect.gen(function*() {
      // Change the row first. Its lock then puts this change in order with others to the same row.
      yield* sql`INSERT INTO example_orders (id) VALUES (${id})`
      yield* FeedProducer.publish({ key: id, body: Body.fromUtf8(JSON.stringify({ id }), "application/json") })
      if (!isPaid) return yield* Effect.fail("declined")
    }))
  })

const program = Effect.gen(function*() {
  const sql = yield* SqlClient
  yield* Effect.acquireRelease(
    sql`CREATE TABLE example_orders (id TEXT PRIMARY KEY)`,
    () => Effect.orDie(sql`DROP TABLE example_orders`)
  )
  const start = StartFrom.offset(yield* FeedProducer.offset)
  yield* Effect.ignore(placeOrder("declined", false))
  yield* placeOrder("first", true)

  const orders = yield* sql<{ id: string }>`SELECT id FROM example_orders`
  console.log(`Orders: ${orders.map(({ id }) => id).join(", ")}`)
  yield* FeedConsumer.streamEntities("http://example/example/orders/feed", start, { follow: true }).pipe(
    Stream.take(1),
    Stream.runForEach(({ header }) => Effect.sync(() => console.log(`Feed: ${header.key}`)))
  )
})

const url = process.env["DATABASE_URL"]
const store = url ? PostgresStore.layer({ url: Redacted.make(url) }) : SqliteStore.layer({ filename: ":memory:" })
const services = Layer.merge(
  FeedProducer.layerAssigning({ stream: "example/orders" }),
  Layer.provide(FeedConsumer.layer(), layerInProcess())
)

await Effect.runPromise(Effect.provide(Effect.scoped(program), Layer.provideMerge(services, store)))
