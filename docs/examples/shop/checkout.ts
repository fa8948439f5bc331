// The service that keeps copies: the products in memory, and the prices in a table of its own.
import { SqlClient } from "@effect/sql"
import { Effect, Layer, Option } from "effect"
import { SqlCollection } from "effect-datareplication/sql"
import { Prices, Products } from "./collections.js"

export const quote = Effect.fn(function*(id: string, region: string) {
  const products = yield* Products.Replica
  const prices = yield* Prices.Replica
  yield* Effect.all([products.awaitFresh, prices.awaitFresh], { concurrency: 2 })
  const found = Option.all([yield* products.get({ id }), yield* prices.get({ product: id, region })])
  return Option.match(found, {
    onNone: () => "not for sale",
    onSome: ([{ name }, { cents }]) => `${name}: ${cents} cents`
  })
})

const tables = Effect.flatMap(
  SqlClient.SqlClient,
  (sql) =>
    sql`CREATE TABLE IF NOT EXISTS prices (product TEXT, region TEXT, cents BIGINT, PRIMARY KEY (product, region))`
)

export const checkoutLive = (catalogUrl: string) =>
  Layer.merge(Products.layerReplica(catalogUrl), SqlCollection.layerReplica(Prices, catalogUrl, { table: "prices" }))
    .pipe(
      Layer.provide(Layer.effectDiscard(tables))
    )
