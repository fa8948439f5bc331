import {
  DataReplicationError,
  openPublisher,
  openReplica,
  type ReplicaStatus,
  streamUrl,
  tenantStream
} from "effect-datareplication/plain"
import { jwtAuthorize } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import { request } from "node:http"
import * as v from "valibot"
import { expect, expectTypeOf, it, onTestFinished, vi } from "vitest"
import { z } from "zod"
import { scriptedServer } from "../support/app.js"
import { freePort, until } from "../support/processes.js"
import { JWT_SECRET, signToken } from "../support/tokens.js"
import { closing, forTest, putJson, served } from "./served.js"

const Price = z.object({ cents: z.number() })

/** A stream that has the record `tea`. */
const withTea = async () => {
  const url = `${await served()}/shop/prices`
  const publisher = await openPublisher(url)
  await publisher.put("tea", { cents: 400 })
  return { url, publisher }
}

it("opens caught up, and gives every later change without a gap", async () => {
  const { publisher, url } = await withTea()
  const prices = await closing(openReplica(url, { schema: Price }))
  expectTypeOf(prices.get("tea")).toEqualTypeOf<{ cents: number } | undefined>()
  expect([prices.values(), prices.entries(), prices.status.state]).toEqual([
    [{ cents: 400 }],
    [["tea", { cents: 400 }]],
    "live"
  ])
  const changes = prices.changes()
  await publisher.batch([{ type: "delete", key: "tea" }, { type: "put", key: 1, value: { cents: 5 } }])
  await prices.awaitFresh()
  expect([prices.get("tea"), prices.get(1)]).toEqual([undefined, { cents: 5 }])
  const { value } = await changes.next()
  expect(value).toEqual([{ key: "tea", before: { cents: 400 } }, { key: "1", after: { cents: 5 } }])
  expect(value.isReload).toBe(false)
})

const consoleCalls = () => {
  const calls: Array<string> = []
  for (const method of ["log", "info", "warn", "error"] as const) {
    const spy = vi.spyOn(console, method).mockImplementation((...parts) => calls.push(parts.join(" ")))
    onTestFinished(() => spy.mockRestore())
  }
  return calls
}

it("takes the schemas of valibot and Effect, and none", async () => {
  const { url } = await withTea()
  const [byValibot, byEffect, bare] = await Promise.all([
    closing(openReplica(url, { schema: v.object({ cents: v.pipe(v.number(), v.transform(String)) }) })),
    closing(openReplica(url, { schema: Schema.standardSchemaV1(Schema.Struct({ cents: Schema.BigIntFromNumber })) })),
    closing(openReplica(new URL(url)))
  ])
  expectTypeOf(byValibot.values()).toEqualTypeOf<Array<{ cents: string }>>()
  expectTypeOf(bare.values()).toEqualTypeOf<Array<Record<string, unknown>>>()
  expect([byValibot.get("tea"), byEffect.get("tea"), bare.get("tea")])
    .toEqual([{ cents: "400" }, { cents: 400n }, { cents: 400 }])
})

it("patches the JSON, and not what a schema has made of it", async () => {
  const { publisher, url } = await withTea()
  const schema = z.object({ cents: z.number(), note: z.string().nullish() })
    .transform(({ cents, note }) => ({ euros: cents / 100, note }))
  const prices = await closing(openReplica(url, { schema }))
  for (const note of ["green", null, undefined]) {
    await publisher.update("tea", { note })
    await prices.awaitFresh()
    expect(prices.get("tea")).toStrictEqual({ euros: 4, note })
  }
  await putJson(url, "tea", `{"note":"merged"}`, "PATCH")
  await publisher.update("coffee", { cents: 1 })
  await prices.awaitFresh()
  expect(prices.values()).toEqual([{ euros: 4, note: "merged" }])
})

it("gives a reader the commit that an asynchronous schema was decoding when it began", async () => {
  const { publisher, url } = await withTea()
  let release: ((isValid: boolean) => void) | undefined
  const schema = v.pipeAsync(
    v.object({ cents: v.number() }),
    v.checkAsync(async ({ cents }) =>
      cents === 400 || new Promise<boolean>((resolve) => {
        release = resolve
      })
    )
  )
  const prices = await closing(openReplica(url, { schema }))
  await publisher.put("tea", { cents: 1 })
  const finish = await until(() => release)
  expect(prices.values()).toEqual([{ cents: 400 }])
  const changes = prices.changes()
  finish(true)
  expect((await changes.next()).value).toEqual([{ key: "tea", before: { cents: 400 }, after: { cents: 1 } }])
})

it("never rounds an integer", async () => {
  const { publisher, url } = await withTea()
  await putJson(url, "big", `{"cents":9007199254740993,"text":"a 9007199254740993\\"","small":[9007199254740991,0.5]}`)
  await publisher.update("big", { other: 2n ** 64n })
  const [bare, exact] = await Promise.all([
    closing(openReplica(url)),
    closing(openReplica(url, { schema: z.object({ cents: z.coerce.bigint() }) }))
  ])
  expect([bare.get("big"), exact.get("big")]).toEqual([
    {
      cents: "9007199254740993",
      text: `a 9007199254740993"`,
      small: [9007199254740991, 0.5],
      other: "18446744073709551616"
    },
    { cents: 9007199254740993n }
  ])
  await expect(openReplica(url, { schema: Price })).rejects.toMatchObject({ _tag: "RecordError", key: "big" })
})

it("reads each number in one way, whatever the schema and the rest of the record", async () => {
  const { publisher, url } = await withTea()
  const floats = { cents: 1e18, others: [-(2 ** 53), 2 ** 63, 1.2345e20, 1e21], text: "1000000000000000000" }
  await publisher.put("tea", floats)
  await publisher.update("tea", { more: 2e16 })
  const teaBy = async (schema: z.ZodType) => {
    const prices = await openReplica(url, { schema })
    const tea = prices.get("tea")
    await prices.close()
    return tea
  }
  const lenient = z.object({ cents: z.number().catch(0) })
  expect((await closing(openReplica(url))).get("tea")).toEqual({ ...floats, more: 2e16 })
  expect(await teaBy(lenient)).toEqual({ cents: 1e18 })

  await putJson(url, "tea", `{"id":1234567890123456800,"cents":1e18}`)
  const schema = Price.extend({ id: z.coerce.bigint() })
  expect(await teaBy(schema)).toEqual({ id: 1234567890123456800n, cents: 1e18 })
  await putJson(url, "tea", `{"id":1,"cents":1000000000000000000}`)
  await expect(openReplica(url, { schema })).rejects.toMatchObject({ _tag: "RecordError" })
})

it("fails at a record that its schema refuses, after the changes that it has shown", async () => {
  const calls = consoleCalls()
  const { publisher, url } = await withTea()
  const prices = await closing(openReplica(url, { schema: Price }))
  const changes = prices.changes()
  await publisher.put("tea", { cents: 1 })
  await prices.awaitFresh()
  await publisher.put("coffee", { cents: "many" })
  const error = await prices.awaitFresh().catch((thrown: unknown) => thrown)
  expect(Object.getPrototypeOf(error)).toBe(DataReplicationError.prototype)
  expect(error).toMatchObject({
    _tag: "RecordError",
    key: "coffee",
    message: expect.stringMatching(/"coffee".*cents: /)
  })
  expect((await changes.next()).value).toHaveLength(1)
  await expect(changes.next()).rejects.toBe(error)
  await expect(prices.changes().next()).rejects.toBe(error)
  expect(() => prices.get("tea")).toThrow(/coffee/)
  expect([prices.status.state, calls]).toEqual(["failed", []])
})

it("warns of a failure that nobody is waiting to hear of", async () => {
  const calls = consoleCalls()
  const { publisher, url } = await withTea()
  const prices = await closing(openReplica(url, { schema: Price }))
  await publisher.put("coffee", {})
  await until(() => prices.status.state === "failed")
  expect(calls).toEqual([expect.stringMatching(/has stopped: the record "coffee"/)])
})

it.for(
  [
    ["throws", () => JSON.parse("{")],
    ["rejects", () => Promise.reject(new Error("no"))]
  ] as const
)("names the record for which a schema %s", async ([, validate]) => {
  const { url } = await withTea()
  await expect(openReplica(url, { schema: { "~standard": { version: 1, vendor: "test", validate } } }))
    .rejects.toMatchObject({ _tag: "RecordError", key: "tea", cause: expect.any(Error) })
})

it("tells of a reload, with the differences", async () => {
  const { url } = await withTea()
  const prices = await closing(openReplica(url))
  const changes = prices.changes()
  await fetch(url, { method: "DELETE" })
  await openPublisher(url)
  const { value } = await changes.next()
  expect([value, value.isReload]).toEqual([[{ key: "tea", before: { cents: 400 } }], true])
})

it("gives a slow reader each record's net change", async () => {
  const { publisher, url } = await withTea()
  const prices = await closing(openReplica(url))
  const changes = prices.changes()
  for (const start of [0, 5100]) {
    await publisher.batch(
      Array.from({ length: 5100 }, (_, n) => ({ type: "put", key: n % 100, value: { n: start + n } }))
    )
    await prices.awaitFresh()
  }
  const { value } = await changes.next()
  expect([value.length, value[0]]).toEqual([100, { key: "0", after: { n: 10_100 } }])
})

it.for(["close", "signal"])("ends its readers and refuses reads after its %s", async (way) => {
  const { url } = await withTea()
  const controller = new AbortController()
  const states: Array<string> = []
  const prices = await openReplica(url, { signal: controller.signal, onStatus: ({ state }) => states.push(state) })
  const next = prices.changes().next()
  const fresh = prices.awaitFresh().catch((error: unknown) => error)
  if (way === "close") await prices.close()
  else controller.abort()
  expect([await next, await prices.changes().next()]).toEqual([{ done: true }, { done: true }])
  expect(await fresh).toMatchObject({ _tag: "InvalidInput", message: `the replica of "shop/prices" is closed` })
  expect(() => prices.values()).toThrow(/is closed/)
  await prices.close()
  expect(states.slice(-2)).toEqual(["live", "closed"])
})

it("delivers what is waiting for a reader at `close`, but not after the reader's own signal", async () => {
  const { publisher, url } = await withTea()
  const prices = await openReplica(url)
  const controller = new AbortController()
  const [slow, aborted] = [prices.changes(), prices.changes(controller)]
  await publisher.delete("tea")
  await prices.awaitFresh()
  controller.abort()
  await prices.close()
  expect([await slow.next(), await slow.next(), await aborted.next()])
    .toEqual([{ done: false, value: [{ key: "tea", before: { cents: 400 } }] }, { done: true }, { done: true }])
})

it("limits what a response may unpack to", async () => {
  const { publisher, url } = await withTea()
  await publisher.put("long", { text: "a".repeat(100_000) })
  await expect(openReplica(url, { maxDecompressedBytes: 10_000 }))
    .rejects.toMatchObject({ _tag: "LimitExceeded", message: expect.stringContaining("maxDecompressedBytes") })
})

it("stops one reader or one wait, and goes on", async () => {
  const { url } = await withTea()
  const prices = await closing(openReplica(url))
  const controller = new AbortController()
  const left = prices.changes()
  const waiting = Promise.all([left.next(), prices.changes(controller).next()])
  const fresh = prices.awaitFresh(controller)
  controller.abort(new Error("enough"))
  await expect(fresh).rejects.toThrow("enough")
  await left.return?.()
  expect(await waiting).toEqual([{ done: true }, { done: true }])
  await prices.awaitFresh()
  expect(prices.get("tea")).toEqual({ cents: 400 })
})

it("stays readable once its stream is closed", async () => {
  const { url } = await withTea()
  const prices = await closing(openReplica(url))
  const next = prices.changes().next()
  await fetch(url, { method: "POST", headers: { "stream-closed": "true" } })
  expect((await next).done).toBe(true)
  await prices.awaitFresh()
  const later = await closing(openReplica(url))
  expect([prices.status.state, prices.values(), later.values()]).toEqual(["ended", [{ cents: 400 }], [{ cents: 400 }]])
})

it("rejects if the server is down or the stream is missing, unless it is to wait", async () => {
  const calls = consoleCalls()
  const port = await freePort()
  const url = `http://127.0.0.1:${port}/shop/prices`
  await expect(openReplica(url)).rejects.toMatchObject({ _tag: "HttpError", reason: "Network" })
  const problems: Array<string | undefined> = []
  const opening = closing(openReplica(url, { waitForSource: true, onStatus: ({ problem }) => problems.push(problem) }))
  await until(() => problems.some(Boolean))
  await served({}, port)
  await expect(openReplica(url)).rejects.toMatchObject({ _tag: "HttpError", status: 404 })
  const controller = new AbortController()
  const onStatus = () => controller.abort("enough")
  await expect(openReplica(url, { waitForSource: true, signal: controller.signal, onStatus })).rejects.toBe("enough")
  await expect(openReplica(url, controller)).rejects.toBe("enough")
  await openPublisher(url)
  expect([(await opening).values(), calls]).toEqual([[], []])
})

it("gives up opening a stream that stays behind its table, unless it is to wait", async () => {
  const upstream = new URL((await withTea()).url)
  const proxy = await forTest(scriptedServer((incoming, response) => {
    request(`${upstream.origin}${incoming.url}`, { headers: incoming.headers }, (answer) => {
      const { "stream-up-to-date": isAtTail, ...headers } = answer.headers
      answer.pipe(response.writeHead(answer.statusCode!, { ...headers, ...isAtTail && { "feed-behind": "mending" } }))
    }).on("error", () => response.destroy()).end()
  }))
  const url = proxy.url + upstream.pathname
  vi.useFakeTimers({ toFake: ["Date"] })
  onTestFinished(() => {
    vi.useRealTimers()
  })
  const onStatus = ({ behind }: ReplicaStatus) => behind && vi.setSystemTime(Date.now() + 30_000)
  const controller = new AbortController()
  const patient = openReplica(url, { waitForSource: true, signal: controller.signal }).catch((error: unknown) => error)
  await expect(openReplica(url, { onStatus }))
    .rejects.toMatchObject({ _tag: "HttpError", reason: "Stalled", message: expect.stringMatching(/behind.*mending/) })
  controller.abort("still waiting")
  expect(await patient).toBe("still waiting")
})

it("renews a tenant's token without a reload", async () => {
  const byToken = Effect.runSync(jwtAuthorize({ secret: Redacted.make(JWT_SECRET) }))
  const base = await served({
    authorize: (access) => access.request.headers["x-owner"] ? Effect.succeed(true) : byToken(access)
  })
  const stream = tenantStream("docs", "R&D/*")
  const url = streamUrl(base, stream)
  const publisher = await openPublisher(url, { headers: { "x-owner": "yes" } })
  const [good, expired] = await Promise.all([
    signToken({ streams: [stream] }),
    signToken({ streams: [stream], exp: 1 })
  ])
  await expect(openReplica(url, { token: expired })).rejects.toMatchObject({ _tag: "HttpError", status: 401 })
  await expect(openReplica(url, { token: () => Promise.reject(new Error("signed out")) })).rejects.toThrow("signed out")

  let token = good
  const docs = await closing(openReplica(url, { token: async () => token }))
  const changes = docs.changes()
  token = expired
  await publisher.put(1, {})
  await until(() => docs.status.state === "disconnected")
  token = good
  await publisher.put(2, {})
  await docs.awaitFresh()
  const { value } = await changes.next()
  expect([value, value.isReload]).toMatchObject([[{ key: "1" }, { key: "2" }], false])
})

it("refuses bad input, and names the cause", async () => {
  const { url } = await withTea()
  const open = (options: object) => openReplica(url, options)
  await expect(open({ schema: Schema.String })).rejects.toThrow(/not a Standard Schema/)
  await expect(open({ tables: [] })).rejects.toThrow(/at least one table/)
  await expect(open({ tables: ["a"], schema: Price })).rejects.toThrow(/without `table` and `schema`/)
  await expect(open({ table: "a" })).rejects.toThrow(/is a single table/)
  await expect(open({ token: 7 })).rejects.toThrow(/`token` must be/)
  await expect(open({ token: () => undefined })).rejects.toThrow(/did not give a string/)
  await expect(open({ maxEntityBytes: 3 })).rejects.toMatchObject({ _tag: "LimitExceeded" })
  await expect(openReplica("shop/prices")).rejects.toMatchObject({ _tag: "HttpError", reason: "InvalidRequest" })
  const prices = await closing(open({}))
  expect(() => prices.get({ product: "tea" })).toThrow(/does not name its key's fields/)
  expect(() => prices.get(2 ** 53)).toThrow(/may have been rounded/)
  expect(() => tenantStream("docs", NaN)).toThrow(/a tenant must be/)
})
