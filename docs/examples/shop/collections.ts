// What the two services share.
import { Schema } from "effect"
import { Collection } from "effect-datareplication"

export const Products = Collection.make({
  stream: "example/products",
  schema: Schema.Struct({ id: Schema.String, name: Schema.NonEmptyString }),
  key: "id"
})

export const Prices = Collection.make({
  stream: "example/prices",
  schema: Schema.Struct({ product: Schema.String, region: Schema.String, cents: Schema.BigInt }),
  key: ["product", "region"]
})
