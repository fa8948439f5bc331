import { Collection } from "effect-datareplication"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { RecordChange } from "../../src/collection/CollectionTypes.js"
import { eventually } from "../support/data.js"

export const stream = "shop/all"
export const Order = Schema.Struct({ id: Schema.Number, total: Schema.Number })
export const Line = Schema.Struct({ id: Schema.Number, parent: Schema.Number, cents: Schema.Number })
export const Orders = Collection.make({ stream, table: "orders", schema: Order, key: "id" })
export const Lines = Collection.make({ stream, table: "lines", schema: Line, key: "id" })
export const Shop = Collection.group({ lines: Lines, orders: Orders })

/** An order with one line, both of this number. */
export const sale = (id: number, cents: number) => ({
  orders: { put: [{ id, total: cents }] },
  lines: { put: [{ id, parent: id, cents }] }
})

/** A layer's services, until the scope closes. */
export const servicesOf = <I, E, R>(layer: Layer.Layer<I, E, R>) =>
  Effect.map(
    Layer.build(Layer.fresh(layer)),
    (context) => <I2 extends I, S>(tag: Context.Tag<I2, S>) => Context.unsafeGet(context, tag)
  )

const shown = <A>(name: string, changes: ReadonlyArray<RecordChange<A>>, amountOf: (value: A) => number) =>
  changes.map(({ after, before, key }) => {
    const [from, to] = [before, after].map(Option.match({ onNone: () => "", onSome: amountOf }))
    return `${name} ${key} ${from}>${to}`
  })

/** Subscribes, and gives the batches so far, each change as `collection key before>after`. */
export const watchShop = Effect.fnUntraced(function*(replica: typeof Shop.Replica.Service) {
  const batches: Array<string> = []
  yield* Effect.forkScoped(Stream.runForEach(replica.changes, ({ lines, orders }) =>
    Effect.sync(() => {
      const all = [...shown("order", orders, ({ total }) => total), ...shown("line", lines, ({ cents }) => cents)]
      batches.push(all.join())
    })))
  yield* eventually(() => batches.length > 0)
  return batches
})
