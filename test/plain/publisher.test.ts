import { openPublisher, openReplica, type Write } from "effect-datareplication/plain"
import * as Redacted from "effect/Redacted"
import { request } from "node:http"
import { expect, it } from "vitest"
import { scriptedServer } from "../support/app.js"
import { closing, forTest, served } from "./served.js"

it("stores a write once, and before the next, although its answer was lost", async () => {
  const base = await served()
  const proxy = await forTest(scriptedServer((incoming, response, nth) => {
    const { headers, method } = incoming
    incoming.pipe(request(`${base}${incoming.url}`, { method, headers }, (answer) => {
      if (method === "POST" && nth === 1) response.destroy()
      else answer.pipe(response.writeHead(answer.statusCode!, answer.headers))
    }))
  }))
  const publisher = await openPublisher<{ n: number }>(`${proxy.url}/shop/counts`)
  await Promise.all([publisher.put("a", { n: 1 }), publisher.put("a", { n: 2 })])
  expect(proxy.requests.filter(({ method }) => method === "POST")).toHaveLength(3)
  expect(await (await fetch(`${base}/shop/counts?offset=-1`)).json()).toEqual([{ n: 1 }, { n: 2 }])
})

it("goes on after a write that was refused or aborted, and stores nothing of a bad batch", async () => {
  const url = `${await served({ writeToken: Redacted.make("secret") })}/shop/prices`
  await expect(openPublisher(url)).rejects.toMatchObject({ _tag: "HttpError", status: 401 })
  const publisher = await openPublisher(url, { token: "secret" })
  const bad: ReadonlyArray<Write> = [
    { type: "put", key: 1, value: { n: NaN } },
    { type: "put", key: 1, value: { tags: new Set() } },
    { type: "put", key: 1, value: { at: new Date(NaN) } },
    { type: "update", key: 1, value: new Date() },
    { type: "update", key: 1, value: [] },
    { type: "delete", key: [] },
    { type: "delete", key: 1, table: "orders" },
    JSON.parse(`{ "type": "upsert", "key": 1, "value": {} }`)
  ]
  for (const write of bad) {
    await expect(publisher.batch([{ type: "put", key: 0, value: {} }, write])).rejects.toMatchObject({
      _tag: "InvalidInput"
    })
  }
  await expect(publisher.put(0, {}, { signal: AbortSignal.abort("enough") })).rejects.toBe("enough")
  await publisher.batch([])
  await Promise.all([publisher.put(["tea", 1], { n: 1 }), publisher.put("a/ü\n", {}), publisher.delete("a/ü\n")])
  expect((await closing(openReplica(url))).entries()).toEqual([[`["tea",1]`, { n: 1 }]])
})
