import { expect, it } from "@effect/vitest"
import { MemoryStore, StreamClient } from "effect-datareplication"
import type { ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { fetchClients, linkOf, request, startServer } from "../support/app.js"
import { put } from "../support/data.js"

const token = Redacted.make("secret")
const bearer = { authorization: "Bearer secret" }

const CASES: ReadonlyArray<readonly [string, ServerOptions, string | undefined]> = [
  ["a read token", { readToken: token }, "authorization"],
  ["a read token and origins", { readToken: token, corsOrigins: ["http://app.test"] }, "origin, authorization"],
  ["a hook", { authorize: () => Effect.succeed(true) }, "authorization, cookie, *"],
  ["a write token that opens other hosts", { writeToken: token, allowedHosts: [] }, "authorization"],
  ["public reads", { writeToken: token }, undefined]
]

it.scopedLive.each(CASES)(
  "every answer says what access goes by, with %s",
  ([, options, vary]) =>
    Effect.gen(function*() {
      const open = `${yield* startServer({ maxPageEntities: 1 })}/a/b`
      yield* StreamClient.create(open)
      yield* StreamClient.publish(open, [put("a", "1"), put("b", "2")])
      yield* StreamClient.compact(open)
      const base = yield* startServer({ ...options, listing: true })
      const url = `${base}/a/b`

      const sealed = linkOf(yield* request("GET", `${url}/feed`, bearer), "prev")!
      const page = yield* request("GET", sealed, bearer)
      const unchanged = yield* request("GET", sealed, { ...bearer, "if-none-match": page.headers["etag"]! })
      expect(unchanged.status).toBe(304)
      for (const { headers } of [page, unchanged]) {
        expect(headers["vary"]).toBe(vary ? `${vary}, accept-encoding` : "accept-encoding")
      }
      for (const path of ["", "/snapshot", "/bootstrap", "/position", "/summary", "/missing"]) {
        for (const headers of [bearer, {}]) {
          const answer = yield* request("HEAD", url + path, headers)
          expect([path, answer.headers["vary"]]).toEqual([path, vary])
        }
      }
      const listing = yield* request("GET", `${base}/streams`, bearer)
      expect(listing.headers["vary"]).toContain(vary ?? "origin")
    }).pipe(Effect.provide([fetchClients(), MemoryStore.layer]))
)
