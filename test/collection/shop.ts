import { Collection } from "effect-datareplication"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { eventually } from "../support/data.js"

export const Price = Schema.Struct({
  product: Schema.String,
  region: Schema.String,
  cents: Schema.BigInt,
  note: Schema.optional(Schema.String)
})
export type Price = typeof Price.Type
export const Prices = Collection.make({ stream: "a/b", schema: Price, key: ["product", "region"] })
export const SERVER = "http://test"

export const price = (product: string, cents: number, region = "eu"): Price => ({
  product,
  region,
  cents: BigInt(cents)
})
export const keyOf = (product: string, region = "eu") => ({ product, region })
export const shown = (prices: Iterable<Price>) =>
  Array.from(prices, ({ cents, product }) => `${product}=${cents}`).toSorted()

/** A layer's service, until the scope closes. */
export const built = <I, S, E, R>(tag: Context.Tag<I, S>, layer: Layer.Layer<NoInfer<I>, E, R>) =>
  Effect.map(Layer.build(Layer.fresh(layer)), (context) => Context.unsafeGet(context, tag))

/** Subscribes, and gives the batches so far, each as `product before>after`. */
export const watch = Effect.fnUntraced(function*(replica: typeof Prices.Replica.Service) {
  const batches: Array<string> = []
  const cents = (value: Option.Option<Price>) => Option.getOrUndefined(value)?.cents ?? ""
  yield* Effect.forkScoped(
    Stream.runForEach(
      replica.changes,
      (batch) =>
        Effect.sync(() =>
          batches.push(
            batch.map(({ after, before, key }) => `${JSON.parse(key)[0]} ${cents(before)}>${cents(after)}`).toSorted()
              .join()
          )
        )
    )
  )
  yield* eventually(() => batches.length > 0)
  return batches
})
