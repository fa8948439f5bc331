import { expect, it } from "@effect/vitest"
import { MemoryStore, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { request as forward } from "node:http"
import { fetchClients, scriptedServer, startServer } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { put } from "../support/data.js"
import { runCli } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"

// 403 stands for every failure. A 500 ends the same way, after some seconds of retries.
const CASES = [
  ["passes over a server without the route", [404], 0],
  ["asks again after a failure", [500, 500], 0],
  ["fails if the position stays unknown", [500, 500, 403], 1]
] as const

it.scopedLive.each(CASES)("replicate %s", ([, statuses, code]) =>
  Effect.gen(function*() {
    const origin = yield* startServer()
    yield* StreamClient.create(`${origin}/a/b`)
    yield* StreamClient.publish(`${origin}/a/b`, [put("a", "1")])
    const failures: Array<number> = [...statuses]
    const proxy = yield* scriptedServer(({ headers, method, url }, response) => {
      const failure = url!.includes("/position") ? failures.shift() : undefined
      if (failure) return response.writeHead(failure).end()
      return forward(origin + url, { method, headers }, (answer) => {
        answer.pipe(response.writeHead(answer.statusCode!, answer.headers))
      }).end()
    })
    const file = scratchFile("copy.db")
    const finished = yield* Effect.promise(() => runCli(["replicate", `${proxy.url}/a/b`, "--into", file]))
    expect([finished.code, failures]).toEqual([code, []])
    expect(yield* Effect.promise(() => onDatabase(file, "SELECT key FROM replica"))).toEqual([{ key: "a" }])
  }).pipe(Effect.provide([fetchClients(), MemoryStore.layer])))
