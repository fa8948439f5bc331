import * as OldSchema from "@effect/schema/Schema"
import { Collection, type CollectionError, type PublishError } from "effect-datareplication"
import { layerCollection } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { expect, expectTypeOf, it } from "vitest"

type Value = {
  readonly product: string
  readonly region: string
  readonly cents: bigint
  readonly note?: string | undefined
}

const refusesWrongValues = (Typed: Collection<"a/b", Value, "product" | "region">) =>
  Effect.gen(function*() {
    const publisher = yield* Typed.Publisher
    const replica = yield* Typed.Replica
    const key = { product: "tea", region: "eu" }
    expectTypeOf(yield* replica.get(key)).toEqualTypeOf<Option.Option<Value>>()
    const wrong: Array<Effect.Effect<unknown, CollectionError | PublishError>> = [
      // @ts-expect-error A number is no bigint.
      publisher.put({ ...key, cents: 1 }),
      // @ts-expect-error A field is missing.
      publisher.put(key),
      // @ts-expect-error Half a key.
      publisher.remove({ product: "tea" }),
      // @ts-expect-error A key cannot be updated.
      publisher.update(key, { region: "us" }),
      // @ts-expect-error A string is no bigint.
      publisher.update(key, { cents: "1" }),
      // @ts-expect-error A key of the wrong type.
      replica.get({ product: 1, region: "eu" })
    ]
    for (const call of wrong) expect((yield* Effect.flip(Effect.asVoid(call)))._tag).toBe("InvalidInput")
  }).pipe(Effect.provide(layerCollection(Typed)), Effect.runPromise)

it("a wrong key or value does not compile, with effect/Schema", () => {
  const schema = Schema.Struct({
    product: Schema.String,
    region: Schema.String,
    cents: Schema.BigInt,
    note: Schema.optional(Schema.String)
  })
  // @ts-expect-error There is no such field.
  Collection.make({ stream: "a/b", schema, key: "sku" })
  // @ts-expect-error A key's field cannot be optional.
  Collection.make({ stream: "a/b", schema, key: ["product", "note"] })
  const Typed = Collection.make({ stream: "a/b", schema, key: ["product", "region"] })
  return refusesWrongValues(Typed)
})

it("a wrong key or value does not compile, with @effect/schema", () => {
  const schema = OldSchema.Struct({
    product: OldSchema.String,
    region: OldSchema.String,
    cents: OldSchema.BigInt,
    note: OldSchema.optional(OldSchema.String)
  })
  // @ts-expect-error There is no such field.
  Collection.make({ stream: "a/b", schema, key: "sku" })
  // @ts-expect-error A key's field cannot be optional.
  Collection.make({ stream: "a/b", schema, key: ["product", "note"] })
  const Typed = Collection.make({ stream: "a/b", schema, key: ["product", "region"] })
  return refusesWrongValues(Typed)
})
