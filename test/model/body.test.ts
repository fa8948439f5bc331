import * as OldSchema from "@effect/schema/Schema"
import { describe, expect, expectTypeOf, it } from "@effect/vitest"
import { Body, Checkpoint, ContentId, Entity, type JsonSchema, SnapshotIndex } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { beforeFailure, collect, json, patch, put } from "../support/data.js"

const own = (contentLength: number): Body => (
  { contentLength, contentType: "x/own", stream: Stream.make(Uint8Array.of(104), Uint8Array.of(105)) }
)

describe("Body", () => {
  it("has the contract's default types and its length in bytes", () => {
    expect(
      [Body.fromBytes(new Uint8Array(3)), Body.fromBytesUnsafe(new Uint8Array(0)), Body.fromUtf8("é😀")].map(
        Body.toHttpHeaders
      )
    )
      .toEqual([
        { "content-length": "3", "content-type": "application/octet-stream" },
        { "content-length": "0", "content-type": "application/octet-stream" },
        { "content-length": "6", "content-type": "text/plain; charset=utf-8" }
      ])
  })

  it.effect("copies unless it is told not to, and never gives its own memory away", () =>
    Effect.gen(function*() {
      const bytes = Buffer.of(1, 2)
      const [copied, shared] = [Body.fromBytes(bytes), Body.fromBytesUnsafe(bytes)]
      bytes[0] = 9
      for (const body of [copied, shared]) {
        for (const given of [yield* Body.toBytes(body), ...yield* collect(body.stream)]) given.fill(0)
      }
      expect([...yield* Body.toBytes(copied), ...yield* Body.toBytes(shared)]).toEqual([1, 2, 9, 2])
    }))

  it.effect("gives independent streams", () =>
    Effect.gen(function*() {
      const { stream } = Body.fromBytes(Uint8Array.from({ length: 200_000 }, (_, index) => index % 251))
      const pairs = yield* collect(Stream.zip(stream, stream))
      expect(pairs.map(([left, right]) => Buffer.compare(left, right))).toEqual([0, 0, 0, 0])
    }))

  it.effect("keeps a byte-order mark, and refuses invalid UTF-8", () =>
    Effect.gen(function*() {
      expect(yield* Body.toUtf8(Body.fromUtf8("\uFEFFa"))).toBe("\uFEFFa")
      expect((yield* Effect.flip(Body.toUtf8(Body.fromBytes(Uint8Array.of(0xc3))))).reason).toBe("InvalidUtf8")
    }))

  it.effect("concatenates without copying, also a user's own representation", () =>
    Effect.gen(function*() {
      const bytes = Uint8Array.of(0xc3)
      const joined = Body.concat([Body.fromBytesUnsafe(bytes, "a/b"), Body.fromBytes(Uint8Array.of(0xa9))])
      expect([joined.contentType, yield* Body.toUtf8(Body.concat([joined, own(2)]))]).toEqual(["a/b", "éhi"])
      bytes[0] = 0xc2
      expect(yield* Body.toUtf8(joined)).toBe("©")
    }))

  it.effect("holds a user's body to its length", () =>
    Effect.forEach(
      [1, 3],
      (length) => Effect.map(Effect.flip(Body.toBytes(own(length))), (error) => expect(error.reason).toBe("Read"))
    ))

  it.effect("carries JSON through a schema of either package", () =>
    Effect.gen(function*() {
      const current = Schema.Struct({ n: Schema.NumberFromString })
      const old = OldSchema.Struct({ n: OldSchema.NumberFromString })
      expect(yield* Effect.flatMap(Body.fromJson(old)({ n: 1 }), Body.toUtf8)).toBe(`{"n":"1"}`)
      const decoded = yield* Effect.flatMap(Body.fromJson(current)({ n: 2 }), Body.toJson(old))
      expectTypeOf(decoded).toEqualTypeOf<{ readonly n: number }>()
      expect(decoded).toEqual({ n: 2 })
      expect((yield* Effect.flip(Body.toJson(old)(json(`{"n":1}`)))).message).toMatch(/^n: Expected string/)
      expect((yield* Effect.flip(Body.toJson(current)(json("{")))).reason).toBe("InvalidJson")
      expect((yield* Effect.flip(Body.fromJson(Schema.BigIntFromSelf)(1n))).reason).toBe("InvalidJson")
    }))
})

describe("Entity.decodeJson", () => {
  const entity = (text: string, operation: "PUT" | "DELETE" = "PUT") => (
    { header: { contentId: ContentId(`id-${text}`), operation, extraHeaders: {} }, body: json(text) }
  )

  it.effect("keeps chunks whole and leaves a DELETE undecoded, also with a schema that runs effects", () =>
    Effect.gen(function*() {
      const slow = Schema.Number.pipe(Schema.filterEffect(() => Effect.as(Effect.yieldNow(), true)))
      for (const schema of [Schema.Number, slow]) {
        const decoded = Stream.make(entity("1"), entity("", "DELETE"), entity("3")).pipe(Entity.decodeJson(schema))
        const chunks = yield* collect(Stream.chunks(Stream.map(decoded, ({ value }) => value)))
        expect(chunks.map((chunk) => [...chunk])).toEqual([[1, undefined, 3]])
      }
    }))

  it.effect("emits the entities before a bad one, and names it", () =>
    Effect.gen(function*() {
      const { error, items } = yield* beforeFailure(
        Stream.make(entity("1"), entity("true")).pipe(Entity.decodeJson(Schema.Number))
      )
      expect([items.length, error.message]).toEqual([1, `entity "id-true": Expected number, actual true`])
    }))
})

describe("SnapshotIndex", () => {
  const index = { id: "a", createdAt: "2025-03-01T10:00:00.000Z", pages: ["https://h/1"], owner: { team: 1 } }

  it("keeps additional properties both ways", () => {
    expect(Schema.encodeSync(SnapshotIndex)(Schema.decodeSync(SnapshotIndex)(index))).toEqual(index)
  })

  it.for([
    { id: undefined },
    { id: 1 },
    { pages: undefined },
    { pages: ["/1"] },
    { pages: ["file:///1"] },
    { pages: ["http:1"] },
    { createdAt: "2025-02-30T10:00:00Z" },
    { createdAt: "2025-03-01" },
    { createdAt: "2025-03-01T10:00:00" }
  ])(
    "refuses %j",
    (change) => expect(Schema.decodeUnknownEither(SnapshotIndex)({ ...index, ...change })._tag).toBe("Left")
  )
})

it("a checkpoint stored by this release is read back", () => {
  const stored = [
    `{"_tag":"Offset","feedId":"f","count":3,"contentId":"c"}`,
    `{"_tag":"Page","page":"https://h/1","contentId":"c"}`,
    `{"_tag":"Time","epochMillis":5}`
  ]
  const schema = Schema.parseJson(Checkpoint)
  expect(stored.map((text) => Schema.encodeSync(schema)(Schema.decodeSync(schema)(text)))).toEqual(stored)
})

it("decodeJson gives a patch its own schema, or leaves it undecoded", async () => {
  const whole = Schema.Struct({ a: Schema.Number, b: Schema.Number })
  const entities = Stream.make(put("k", `{"a":1,"b":2}`), patch("k", `{"b":3}`)).pipe(
    Stream.map(({ body, operation = "PUT" }) => ({ body, header: { operation, extraHeaders: {} } }))
  )
  const values = (patches: JsonSchema<Partial<typeof whole.Type>> | "skip") =>
    Effect.runPromise(collect(Stream.map(Entity.decodeJson(whole, { patch: patches })(entities), ({ value }) => value)))
  expect(await values(Schema.partialWith(whole, { exact: true }))).toEqual([{ a: 1, b: 2 }, { b: 3 }])
  expect(await values("skip")).toEqual([{ a: 1, b: 2 }, undefined])
})
