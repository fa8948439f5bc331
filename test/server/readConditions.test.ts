import { expect, it } from "@effect/vitest"
import { MemoryStore, Offset } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { request, startServer, statusOf } from "../support/app.js"
import { JSON_TYPE, numbers } from "../support/data.js"

it.scopedLive.each(["GET", "HEAD"])("a %s honours If-Match", (method) =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    const snapshot = `${url}/snapshot/${Offset.fromCount(500)}`
    yield* request("PUT", url, JSON_TYPE, `[${numbers(500)}]`)
    yield* request("PUT", snapshot, {}, "the state")
    for (const target of [url, `${url}/feed`, snapshot]) {
      const tagIn = (coding: string) =>
        Effect.map(request(method, target, { "accept-encoding": coding }), ({ headers }) => headers["etag"]!)
      const plain = yield* tagIn("identity")
      const packed = yield* tagIn("gzip")
      if (method === "GET" && target !== snapshot) expect(packed).toMatch(/-gzip"$/)
      const statuses = (tags: Array<string>, more = {}) =>
        Effect.forEach(tags, (tag) => statusOf(method, target, { "if-match": tag, ...more }))
      expect(yield* statuses([plain, packed, "*", `"old", ${packed}`])).toEqual([200, 200, 200, 200])
      expect(yield* statuses(['"old"', `W/${plain}`])).toEqual([412, 412])
      const cached = { "if-none-match": packed }
      expect(yield* statuses(['"old"'], cached)).toEqual([412])
      if (method === "GET") expect(yield* statuses([packed], cached)).toEqual([304])
    }
    const old = { "if-match": (yield* request(method, url)).headers["etag"]! }
    yield* request("POST", url, JSON_TYPE, "1")
    expect(yield* Effect.forEach([url, `${url}x`, `${url}/snapshot`], (target) => statusOf(method, target, old)))
      .toEqual([412, 404, 307])
  }).pipe(Effect.provide(MemoryStore.layer)))
