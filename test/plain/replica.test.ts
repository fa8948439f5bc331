import { openPublisher, openReplica } from "effect-datareplication/plain"
import { expect, expectTypeOf, it } from "vitest"
import { z } from "zod"
import { closing, served } from "./served.js"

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
