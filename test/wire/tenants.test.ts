import { expect, it } from "@effect/vitest"
import { tenantStream } from "effect-datareplication"
import * as FastCheck from "effect/FastCheck"
import { streamNameOf } from "../../src/log/streams/streamName.js"

it.each([
  [42, "42"],
  ["Zoë & co.", "Zoë & co."],
  ["", "~"],
  ["~", "~7E"],
  ["a/b*", "a~2Fb~2A"],
  ["\0\n", "~00~0A"],
  ["\ud800", "~uD800"],
  [".", "~2E"],
  ["..", "~2E."],
  ["...", "..."],
  ["__ds", "~5F_ds"],
  ["$table", "~24table"]
])("names the stream of %j", (value, name) => {
  expect(tenantStream("docs", value)).toBe(`docs/${name}`)
})

it("gives every text a valid name of its own", () => {
  const piece = FastCheck.constantFrom("~", "~7E", "/", "~2F", "*", ".", "\0", "\ud83d", "\ude00", "é", "x".repeat(130))
  const texts = FastCheck.sample(FastCheck.array(piece, { maxLength: 5 }), { seed: 1, numRuns: 20_000 })
  const values = new Set(texts.map((pieces) => pieces.join("")))
  const names = new Set(Array.from(values, (value) => tenantStream("b", value)))
  expect(names.size).toBe(values.size)
  expect([...names].filter((name) => streamNameOf("b", name.slice(2)) !== name || name.includes("*"))).toEqual([])
})

it("takes no missing value for a tenant", () => {
  for (const value of JSON.parse("[null, {}]").concat(undefined, NaN)) {
    expect(() => tenantStream("docs", value)).toThrow("a tenant must be")
  }
})
