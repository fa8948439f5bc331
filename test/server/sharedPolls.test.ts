import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import { FeedProducer, MemoryStore, Offset } from "effect-datareplication"
import type { ServerOptions } from "effect-datareplication/server"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as TestClock from "effect/TestClock"
import { eventually } from "../support/data.js"

const cursorFlow = (options: ServerOptions) =>
  Effect.gen(function*() {
    const get = (query: string) =>
      HttpClient.get(`http://test/a/b?offset=${Offset.fromCount(0)}${query}`, {
        headers: { authorization: "Bearer t" }
      })
    yield* FeedProducer.make({ stream: "a/b" })
    const first = (yield* get("")).headers["stream-cursor"]
    const waiting = yield* Effect.fork(get(`&live=long-poll&cursor=${first ?? 1}`))
    yield* eventually(Effect.map(TestClock.adjust("5 seconds"), () => waiting.unsafePoll()))
    const { headers, status } = yield* Fiber.join(waiting)
    return {
      status,
      caching: headers["cache-control"],
      hasMoved: Number(headers["stream-cursor"]) > Number(first),
      isShared: headers["stream-cursor"] === (yield* get("")).headers["stream-cursor"]
    }
  }).pipe(Effect.provide(Layer.provideMerge(layerInProcess(options), MemoryStore.layer)))

it.effect("a shared wait that times out leads on to the cursor that newcomers get, unless reads are private", () =>
  Effect.gen(function*() {
    expect(yield* cursorFlow({ cacheLive: true })).toEqual({
      status: 204,
      caching: "public, s-maxage=3, max-age=0",
      hasMoved: true,
      isShared: true
    })
    expect(yield* cursorFlow({ cacheLive: true, readToken: Redacted.make("t") })).toMatchObject({
      caching: "no-store",
      isShared: false
    })
  }))
