import { SqlClient } from "@effect/sql/SqlClient"
import { type Change, FeedProducer } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { Cluster } from "../support/postgres.js"
import { changesOf, keyOf, recordOf } from "./fixtures.js"
import { compare, type Row } from "./measure.js"

const TRANSACTIONS = 3000

/** Transactions a second, each of one row and of what `announce` does. */
const transactions = (
  concurrency: number,
  announce: (change: Change) => Effect.Effect<unknown, unknown, SqlClient | FeedProducer>,
  url: string,
  schema: string
) =>
  Effect.gen(function*() {
    const sql = yield* SqlClient
    const changes = changesOf(0, TRANSACTIONS)
    yield* sql`DROP TABLE IF EXISTS orders, outbox`
    yield* sql`CREATE TABLE orders (id TEXT PRIMARY KEY, total INTEGER)`
    yield* sql`CREATE TABLE outbox (id BIGSERIAL PRIMARY KEY, key TEXT, content_type TEXT, body BYTEA)`
    const [time] = yield* Effect.timed(Effect.zipRight(
      Effect.forEach(
        changes,
        (change, index) =>
          sql.withTransaction(
            Effect.zipRight(sql`INSERT INTO orders VALUES (${keyOf(index)}, ${index})`, announce(change))
          ),
        { concurrency, discard: true }
      ),
      FeedProducer.assignPages
    ))
    return TRANSACTIONS / Duration.toSeconds(time)
  }).pipe(
    Effect.provide(
      Layer.provideMerge(
        FeedProducer.layerAssigning({ stream: "bench/orders" }),
        PostgresStore.layer({ url: Redacted.make(url), schema })
      )
    ),
    Effect.runPromise
  )

const BODY = recordOf(0)
const plainRow = ({ body, key }: Change) =>
  Effect.flatMap(
    SqlClient,
    (sql) => sql`INSERT INTO outbox (key, content_type, body) VALUES (${key}, ${body.contentType}, ${BODY})`
  )

export const benchOutbox = async (): Promise<Array<Row>> => {
  const cluster = await Cluster.create()
  const rows: Array<Row> = []
  let runs = 0
  try {
    for (const concurrency of [1, 8]) {
      rows.push(
        ...await compare(
          `One row and one \`publish\`, ${concurrency} at a time`,
          "transactions/s",
          () => transactions(concurrency, FeedProducer.publish, cluster.url, `run_${runs++}`),
          [
            {
              name: "a plain outbox row",
              target: 0.6,
              run: () => transactions(concurrency, plainRow, cluster.url, `run_${runs++}`)
            }
          ],
          { runs: 5, warmUps: 1 }
        )
      )
    }
    return rows
  } finally {
    cluster.destroy()
  }
}
