// Reads a whole feed, then resumes from its middle. Prints the count, both times and the process's peak memory.
import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import { FeedConsumer, Offset, StartFrom } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import * as Stream from "effect/Stream"
import { median, seconds } from "./measure.js"

const url = process.argv[2]!
const runtime = ManagedRuntime.make(Layer.provide(FeedConsumer.layer(), NodeHttpClient.layerUndici))
const firstFrom = (start: StartFrom) =>
  runtime.runPromise(Effect.flatten(Stream.runHead(FeedConsumer.streamEntities(url, start))))

let count = 0
const readSeconds = await seconds(() =>
  runtime.runPromise(
    Stream.runForEachChunk(
      FeedConsumer.streamEntities(url, StartFrom.beginning),
      (chunk) => Effect.sync(() => {
        count += chunk.length
      })
    )
  )
)
const resumes: Array<number> = []
for (let step = 1; step <= 21; step++) {
  const { checkpoint } = await firstFrom(StartFrom.offset(Offset.fromCount(Math.floor(count * step / 22))))
  resumes.push(await seconds(() => firstFrom(StartFrom.checkpoint(checkpoint))))
}
await runtime.dispose()
console.log(
  JSON.stringify({
    count,
    readSeconds,
    resumeSeconds: median(resumes),
    megabytes: process.resourceUsage().maxRSS * 1024 / 1e6
  })
)
