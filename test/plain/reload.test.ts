import { Collection, type RecordChange, StreamClient } from "effect-datareplication"
import { openReplica } from "effect-datareplication/plain"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { request } from "node:http"
import { expect, it } from "vitest"
import { fetchClients, scriptedServer } from "../support/app.js"
import { patch, put, remove } from "../support/data.js"
import { until } from "../support/processes.js"
import { closing, forTest, served } from "./served.js"

const item = (id: string, n: number) => put(id, JSON.stringify({ id, n }))

/** One address for a stream, and then for another history of it, as after a restore. */
const withOtherHistory = async (hasSnapshot: boolean) => {
  const [first, second] = [await served(), await served()]
  await Effect.gen(function*() {
    const [before, after] = [`${first}/a/b`, `${second}/a/b`]
    yield* Effect.forEach([before, after], (url) => StreamClient.create(url))
    yield* StreamClient.publish(before, [item("kept", 1), item("patched", 1), item("lost", 1)])
    yield* StreamClient.publish(after, [item("patched", 0), item("passing", 0), put("kept", "{}")])
    if (hasSnapshot) yield* StreamClient.compact(after)
    yield* StreamClient.publish(after, [item("kept", 1), patch("patched", `{"n":2}`), remove("passing")])
  }).pipe(Effect.provide(fetchClients()), Effect.runPromise)

  let target = first
  const cuts = new Set<() => void>()
  const proxy = await forTest(scriptedServer((incoming, response) => {
    const { headers, method, url } = incoming
    const upstream = request(target + url, { method, headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers))
    })
    upstream.on("error", () => response.destroy()).end()
    response.once("close", () => upstream.destroy())
    cuts.add(() => upstream.destroy())
  }))
  const restore = () => {
    target = second
    for (const cut of cuts) cut()
  }
  return { server: proxy.url, restore }
}

const DIFFERENCES = [["lost", 1, undefined], ["patched", 1, 2]]
const Item = Schema.Struct({ id: Schema.String, n: Schema.Number })
type Item = typeof Item.Type

const summaryOf = (changes: ReadonlyArray<{ key: string; before?: Item | undefined; after?: Item | undefined }>) =>
  changes.map(({ after, before, key }) => [key, before?.n, after?.n]).toSorted()

const withoutOptions = ({ after, before, key }: RecordChange<Item>) => ({
  key,
  before: Option.getOrUndefined(before),
  after: Option.getOrUndefined(after)
})

it.each([["an old", true], ["no", false]])(
  "a reload with %s snapshot gives only the true differences",
  async (_, hasSnapshot) => {
    const { restore, server } = await withOtherHistory(hasSnapshot)
    const replica = await closing(openReplica(`${server}/a/b`, { schema: Schema.standardSchemaV1(Item) }))
    const later = replica.changes()

    const Items = Collection.make({ stream: "a/b", schema: Item, key: "id" })
    const ofCollection: Array<unknown> = []
    await Effect.flatMap(
      Items.Replica,
      ({ changes }) =>
        Stream.runForEach(
          changes,
          (batch) => Effect.sync(() => ofCollection.push(summaryOf(batch.map(withoutOptions))))
        )
    ).pipe(Effect.provide(Items.layerReplica(server)), Effect.provide(fetchClients()), Effect.forkScoped, forTest)
    await until(() => ofCollection.length === 1)

    restore()
    expect(summaryOf((await later.next()).value)).toEqual(DIFFERENCES)
    await replica.awaitFresh()
    expect(replica.get("kept")).toEqual({ id: "kept", n: 1 })
    await until(() => ofCollection.length > 1)
    expect(ofCollection.slice(1)).toEqual([DIFFERENCES])
  }
)
