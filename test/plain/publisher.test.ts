import { DataReplicationError, openPublisher, openReplica, type Write } from "effect-datareplication/plain"
import * as Redacted from "effect/Redacted"
import { request } from "node:http"
import { expect, it, onTestFinished, vi } from "vitest"
import { scriptedServer } from "../support/app.js"
import { until } from "../support/processes.js"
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
    ...[new Error("no"), /a/, new ArrayBuffer(1), new Blob([]), new Uint8Array(1), Buffer.from("a"), [undefined]]
      .map((lost) => ({ type: "put" as const, key: 1, value: { lost } })),
    { type: "update", key: 1, value: { lost: () => 1 } },
    { type: "update", key: 1, value: { lost: Symbol() } },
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

it("takes the same keys for the same as a replica does", async () => {
  const url = `${await served()}/shop/lines`
  const publisher = await openPublisher(url)
  await Promise.all([publisher.put([17, "tea"], { n: 1 }), publisher.put(17, { n: 2 })])
  const lines = await closing(openReplica(url))
  expect([lines.get([17, "tea"]), lines.get(["17", "tea"]), lines.get(17n)]).toEqual([{ n: 1 }, undefined, { n: 2 }])
  expect(() => lines.get([17n, "tea"])).toThrow(/takes no bigint/)
  await expect(publisher.delete([17n, "tea"])).rejects.toThrow(/takes no bigint/)
  await Promise.all([publisher.delete([17, "tea"]), publisher.delete(17n)])
  await lines.awaitFresh()
  expect(lines.values()).toEqual([])
})

/** A publisher behind a proxy, which passes each write on, holds it back, or holds it back and answers with a status. */
const behindProxy = async (treat: (body: string) => "pass" | "hold" | number) => {
  const base = await served()
  const held: Array<() => Promise<void>> = []
  const proxy = await forTest(scriptedServer((incoming, response) => {
    const { headers, method } = incoming
    const chunks: Array<Buffer> = []
    incoming.on("data", (chunk: Buffer) => chunks.push(chunk)).on("end", () => {
      const body = Buffer.concat(chunks)
      const pass = () =>
        new Promise<void>((resolve) =>
          request(`${base}${incoming.url}`, { method, headers }, (answer) => {
            if (response.headersSent) answer.resume()
            else answer.pipe(response.writeHead(answer.statusCode!, answer.headers))
            resolve()
          }).end(body)
        )
      const treatment = method === "POST" ? treat(body.toString()) : "pass"
      if (treatment === "pass") return pass()
      if (treatment !== "hold") response.writeHead(treatment).end()
      return held.push(pass)
    })
  }))
  return {
    publisher: await openPublisher(`${proxy.url}/shop/counts`),
    held,
    stored: async (): Promise<unknown> => (await fetch(`${base}/shop/counts?offset=-1`)).json()
  }
}

it("lets a write that was sent finish after its abort, and withdraws one that was not", async () => {
  const { held, publisher, stored } = await behindProxy((body) => body.includes(`{"n":1}`) ? "hold" : "pass")
  const controller = new AbortController()
  const aborted = Promise.allSettled([1, 2].map((n) => publisher.put("a", { n }, controller)))
  const release = await until(() => held[0])
  controller.abort("enough")
  expect(await aborted).toMatchObject([{ reason: "enough" }, { reason: "enough" }])
  const later = publisher.put("a", { n: 3 })
  expect(await stored()).toEqual([])
  await Promise.all([release(), later])
  expect(await stored()).toEqual([{ n: 1 }, { n: 3 }])
})

/** Cuts the waits between retries short, and leaves the long timeouts as they are. */
const retryAtOnce = () => {
  const { setTimeout } = globalThis
  const spy = vi.spyOn(globalThis, "setTimeout")
    .mockImplementation((run, millis = 0, ...rest) => setTimeout(run, millis < 5000 ? 0 : millis, ...rest))
  onTestFinished(() => spy.mockRestore())
}

it.for([
  { after: "the server is back", statuses: Array(7).fill(504), first: [{ n: 1 }] },
  { after: "a retry was refused", statuses: [504, 401], first: [{ n: 1 }] },
  { after: "it never gets through", statuses: Array(14).fill(504), first: [{ set: {} }] }
])("settles a write in doubt before the next, if $after", async ({ first, statuses }) => {
  const { held, publisher, stored } = await behindProxy(() => statuses.shift() ?? "pass")
  retryAtOnce()
  await expect(publisher.put("a", { n: 1 })).rejects.toMatchObject({ _tag: "HttpError" })
  await publisher.put("a", { n: 2 })
  await held[0]!()
  expect(await stored()).toEqual([...first, { n: 2 }])
})

it("sends nothing while a write is in doubt, and never repeats one that was refused", async () => {
  const statuses = [401, 504, 401, 401, 401, 413]
  const { publisher, stored } = await behindProxy(() => statuses.shift() ?? "pass")
  for (const n of [1, 2, 3]) {
    await expect(publisher.put("a", { n })).rejects.toSatisfy((error) => error instanceof DataReplicationError)
  }
  await publisher.put("a", { n: 4 })
  expect([statuses, await stored()]).toEqual([[], [{ n: 4 }]])
})
