// A first load takes its rows in parts, and reads the next part while the last is being inserted.
import { expect } from "@effect/vitest"
import { Compaction } from "effect-datareplication"
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { KINDS, testOn } from "../../capture/captured.js"
import { put, remove } from "../../support/data.js"
import { item, messageOf, newCopy, publish } from "./copies.js"

const test = testOn("SQLite")

for (const kind of KINDS) {
  test(`a first load into ${kind} deals with a bad record or a new field in its last part`, () =>
    Effect.gen(function*() {
      const key = { key: ["id"] }
      const copy = yield* newCopy(kind, "CREATE TABLE item (id TEXT PRIMARY KEY, n INTEGER, note TEXT)")
      yield* publish(...Arr.makeBy(2500, (n) => item({ id: `a${n}`, n })))
      yield* publish(item({ id: "y", n: 0, note: "{late}" }), put("z", "[]"))
      yield* Compaction.run("a/b")
      expect(yield* messageOf(copy.catchUp(key))).toContain(`"z", which is not a JSON object`)
      expect(yield* copy.rows()).toBe("")

      yield* Effect.zipRight(publish(remove("z")), Compaction.run("a/b"))
      // A second load would mean that the direct one had failed.
      expect(yield* copy.catchUp(key)).toBe(1)
      expect(yield* copy.rows("SELECT count(*) FROM item WHERE id = 'a' || n AND note IS NULL")).toBe("2500")
      expect(yield* copy.rows("SELECT * FROM item WHERE note IS NOT NULL")).toBe("y:0:{late}")
    }))
}
