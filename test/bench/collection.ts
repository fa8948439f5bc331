import { Collection } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { join } from "node:path"
import { serve } from "../support/processes.js"
import { keyOf, recordOf, startScript, withFolder, withServers } from "./fixtures.js"
import { compare, median, rate, type Row, seconds } from "./measure.js"

export const Item = Schema.Struct({ id: Schema.String, text: Schema.String })
export const Items = Collection.make({ stream: "bench/items", schema: Item, key: "id" })
export const ITEMS = 1_000_000
const WRITES = 200

/** What a user would write by hand, given the records' bytes. */
export const decodeIntoMap = (recordAt: (index: number) => Buffer) => {
  const decode = Schema.decodeUnknownSync(Item)
  const map = new Map<string, typeof Item.Type>()
  for (let index = 0; index < ITEMS; index++) {
    const value = decode(JSON.parse(recordAt(index).toString()))
    map.set(value.id, value)
  }
  return map
}

const heapOf = (...args: Array<string>) => async () => {
  const { code, stderr, stdout } = await startScript("collectionMemory.ts", ...args).finished
  if (code !== 0) throw new Error(stderr)
  return Number(stdout) / 1e6
}

const medianMillis = async (work: () => Promise<unknown>) => {
  const times: Array<number> = []
  for (let index = 0; index < WRITES; index++) times.push(1000 * await seconds(work))
  return median(times)
}

export const benchCollection = (): Promise<Array<Row>> =>
  withFolder(async (folder) => {
    const filename = join(folder, "store.db")
    const records = Array.from({ length: ITEMS }, (_, index) => recordOf(index))
    const seed = Stream.map(
      Stream.range(0, ITEMS - 1),
      (index): typeof Item.Type => JSON.parse(records[index]!.toString())
    )
    const owner = ManagedRuntime.make(Layer.provide(Items.layerPublisher({ seed }), SqliteStore.layer({ filename })))
    const publisher = await owner.runPromise(Items.Publisher)
    return withServers([serve("--store", filename)], async ({ url }) => {
      const copy = () => ManagedRuntime.make(Layer.provide(Items.layerReplica(url), NodeTransport.layer()))
      const load = async () => {
        const runtime = copy()
        const speed = ITEMS / await seconds(() => runtime.runPromise(Items.Replica))
        const { length } = await runtime.runPromise(Effect.flatMap(Items.Replica, ({ values }) => values)).finally(() =>
          runtime.dispose()
        )
        if (length !== ITEMS) throw new Error(`the replica has ${length} records`)
        return speed
      }
      const loading = await compare("Load a collection, 1M × 256 B", "records/s", load, [
        {
          name: "JSON.parse and Schema.decode",
          target: 0.6,
          run: rate(ITEMS, ITEMS, async () => decodeIntoMap((index) => records[index]!).size)
        }
      ], { runs: 5, warmUps: 1 })
      const memory = await compare("Memory of that replica", "MB", heapOf(url), [
        { name: "a Map of the values", target: 0.67, run: heapOf() }
      ], { better: "lower", runs: 1, warmUps: 0 })
      const runtime = copy()
      const replica = await runtime.runPromise(Items.Replica)
      const put = publisher.put({ id: keyOf(0), text: "new" })
      const fresh = await compare(
        "`put` and `awaitFresh`",
        "ms",
        () => medianMillis(() => Effect.runPromise(Effect.zipRight(put, replica.awaitFresh))),
        [
          {
            name: "`put` and one request",
            run: () =>
              medianMillis(() =>
                Effect.runPromise(put).then(() => fetch(`${url}/health`)).then((answer) => answer.text())
              )
          }
        ],
        { better: "lower", runs: 3, warmUps: 1 }
      ).finally(() => runtime.dispose())
      return [...loading, ...memory, ...fresh]
    }).finally(() => owner.dispose())
  })
