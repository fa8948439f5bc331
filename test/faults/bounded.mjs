// Does one large job in a process of its own, and prints its result and the process's peak memory in megabytes.
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { Body, SnapshotConsumer, SnapshotProducer } from "effect-datareplication"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"

const [job, place] = process.argv.slice(2)
const reading = (read) =>
  Effect.flatMap(SnapshotConsumer.loadSnapshotIndex(place), read).pipe(
    Effect.provide(
      Layer.provide(
        SnapshotConsumer.layer({ maxEntityBytes: 16_000_000, maxDecompressedBytes: 8_000_000 }),
        FetchHttpClient.layer
      )
    )
  )

const jobs = {
  events: reading((index) =>
    Stream.runFold(
      Stream.flatMap(SnapshotConsumer.streamPages(index), (page) => page.events),
      0,
      (sum, event) => sum + (event.bytes?.length ?? 0)
    )
  ),
  entities: reading((index) =>
    Effect.map(Effect.flip(Stream.runDrain(SnapshotConsumer.streamEntities(index))), (error) => error.limit)
  ),
  produce: Stream.range(1, 4000, 10).pipe(
    Stream.map(() => ({ body: Body.fromBytesUnsafe(Buffer.alloc(100_000, 1)) })),
    SnapshotProducer.produce,
    Effect.map((snapshot) => snapshot.pages),
    Effect.provide(Layer.provide(SnapshotProducer.layer({ stream: "a/b" }), SqliteStore.layer({ filename: place })))
  )
}
console.log(
  JSON.stringify({ result: await Effect.runPromise(jobs[job]), megabytes: process.resourceUsage().maxRSS / 1000 })
)
