// Follows the streams that its arguments name, each over a connection of its own. For each number on stdin, it waits
// until the versions of all rows add up to that, and prints the rows as a line of JSON.
import { Body, type Entity, Replicator, streamUrl } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { createInterface } from "node:readline"
import { until } from "../support/processes.js"

/** A row as a follower has it. `arrivedAt` is in milliseconds, on the clock that all of a machine's processes share. */
export interface HeldRow {
  readonly stream: string
  readonly id: number
  readonly version: number
  readonly arrivedAt: number
}

const [server = "", ...streams] = process.argv.slice(2)
const rows = new Map<string, HeldRow>()
const caughtUp = new Set<string>()
let versions = 0

const take = (stream: string, entities: ReadonlyArray<Entity<unknown>>) =>
  Effect.map(Effect.forEach(entities, ({ body }) => Body.toUtf8(body)), (texts) => {
    const arrivedAt = Number(process.hrtime.bigint()) / 1e6
    for (const text of texts) {
      const { id, version }: HeldRow = JSON.parse(text)
      const key = `${stream} ${id}`
      versions += version - (rows.get(key)?.version ?? 0)
      rows.set(key, { stream, id, version, arrivedAt })
    }
  })

const follow = (stream: string) =>
  Stream.runForEach(Replicator.events(streamUrl(server, stream), { follow: true }), (event) => {
    if (event._tag === "UpToDate") caughtUp.add(stream)
    return "entities" in event ? take(stream, event.entities) : Effect.void
  })

const answer = async () => {
  for await (const line of createInterface(process.stdin)) {
    await until(() => caughtUp.size === streams.length && versions >= Number(line), 300)
    console.log(`rows ${JSON.stringify([...rows.values()])}`)
  }
}

await Promise.all([
  answer(),
  Effect.forEach(streams, follow, { concurrency: "unbounded" }).pipe(
    Effect.provide(Layer.provide(Replicator.layer(), NodeTransport.layer({ maxFreeSockets: streams.length }))),
    Effect.runPromise
  )
])
