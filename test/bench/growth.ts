// Usage: npm run bench:growth [-- SIZE...]. It needs Linux and 15 GB of disk. With no size, it rewrites its table.
import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import { StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import { serve } from "../support/processes.js"
import { changesOf, startScript, withFolder, withServers } from "./fixtures.js"
import { seconds } from "./measure.js"
import { figure, table, writeSection } from "./report.js"

const BATCH = 1000

const timed = <E>(work: Effect.Effect<unknown, E, StreamClient>) =>
  seconds(() =>
    Effect.runPromise(Effect.provide(work, Layer.provide(StreamClient.layer(), NodeHttpClient.layerUndici)))
  )

const measure = (size: number) =>
  withFolder((folder) =>
    withServers([serve("--store", join(folder, "store.db"))], async ({ child, url: base }) => {
      const url = `${base}/bench/growth`
      const publishBatch = (_: unknown, batch: number) => StreamClient.publish(url, changesOf(batch * BATCH, BATCH))
      const publish = await timed(
        Effect.zipRight(
          StreamClient.create(url),
          Effect.forEach(Array.from({ length: size / BATCH }), publishBatch, { discard: true })
        )
      )
      const consumer = JSON.parse((await startScript("growthConsumer.ts", `${url}/feed`).finished).stdout)
      if (consumer.count !== size) throw new Error(`read ${consumer.count} of ${size} entities`)
      const compact = await timed(StreamClient.compact(url))
      const peak = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${child.process.pid}/status`, "utf8"))![1]
      return [
        size.toLocaleString("en-US"),
        ...[publish, consumer.readSeconds, compact].map((taken) => `${figure(taken * 1e6 / size)} µs`),
        `${figure(consumer.resumeSeconds * 1000)} ms`,
        ...[Number(peak) * 1024 / 1e6, consumer.megabytes].map((megabytes) => `${figure(megabytes)} MB`)
      ]
    })
  )

const given = process.argv.slice(2).map(Number)
const lines = [["Entities", "Publish", "Read", "Compact", "Resume", "Server's peak", "Consumer's peak"]]
for (const size of given.length > 0 ? given : [1_000_000, 10_000_000]) lines.push(await measure(size))
console.log(table(lines))
if (given.length === 0) writeSection("growth", table(lines))
