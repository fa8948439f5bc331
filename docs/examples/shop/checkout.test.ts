// Tests the checkout with no catalog, database or socket. Run: npx tsx docs/examples/shop/checkout.test.ts
import { Effect } from "effect"
import { layerCollection } from "effect-datareplication/testing"
import { equal } from "node:assert/strict"
import { test } from "node:test"
import { quote } from "./checkout.js"
import { Prices, Products } from "./collections.js"

await test("a product is for sale once it has a price", () =>
  Effect.gen(function*() {
    const prices = yield* Prices.Publisher
    equal(yield* quote("tea", "us"), "not for sale")
    yield* prices.put({ product: "tea", region: "us", cents: 500n })
    equal(yield* quote("tea", "us"), "Tea: 500 cents")
  }).pipe(
    Effect.provide([layerCollection(Products, { seed: [{ id: "tea", name: "Tea" }] }), layerCollection(Prices)]),
    Effect.runPromise
  ))
