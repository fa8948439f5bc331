// The service that owns the data.
import { SqlClient } from "@effect/sql"
import { Effect, Layer } from "effect"
import { Prices, Products } from "./collections.js"

/** The product, its price and the catalog's own row commit together, or not at all. */
export const launch = Effect.fn(function*(id: string, name: string, cents: bigint) {
  const sql = yield* SqlClient.SqlClient
  const products = yield* Products.Publisher
  const prices = yield* Prices.Publisher
  yield* sql.withTransaction(Effect.all([
    sql`INSERT INTO launches (product) VALUES (${id})`,
    products.put({ id, name }),
    prices.put({ product: id, region: "eu", cents })
  ]))
})

const tables = Effect.flatMap(
  SqlClient.SqlClient,
  (sql) => sql`CREATE TABLE IF NOT EXISTS launches (product TEXT PRIMARY KEY)`
)

export const CatalogLive = Layer.mergeAll(
  Layer.effectDiscard(tables),
  Products.layerPublisher({ seed: [{ id: "tea", name: "Green tea" }] }),
  Prices.layerPublisher({ seed: [{ product: "tea", region: "eu", cents: 400n }] })
)
