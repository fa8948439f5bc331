import { it as effectTest } from "@effect/vitest"
import { openReplica } from "effect-datareplication/plain"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as TestClock from "effect/TestClock"
import { expect, it } from "vitest"
import { z } from "zod"
import { clientOptionsOf } from "../../src/plain/internal/plainRuntime.js"

effectTest.effect("a token function that never answers is given up on", () =>
  Effect.gen(function*() {
    const { authorization } = clientOptionsOf({ token: () => new Promise(() => {}) })
    const asked = yield* Effect.fork(Effect.flip(Effect.isEffect(authorization) ? authorization : Effect.void))
    yield* TestClock.adjust("30 seconds")
    expect(yield* Fiber.join(asked)).toBe("the function `token` took over 30 seconds")
  }))

it("what untyped code may pass by mistake is not ignored", async () => {
  // @ts-expect-error A Headers object is no record.
  expect(clientOptionsOf({ headers: new Headers({ "x-key": "1" }) }).headers).toEqual({ "x-key": "1" })
  await expect(Reflect.apply(openReplica, undefined, ["http://127.0.0.1:1/a/b", z.object({})])).rejects.toMatchObject({
    _tag: "InvalidInput",
    message: expect.stringContaining("{ schema }")
  })
})
