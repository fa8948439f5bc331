import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import { parseMultipart } from "@remix-run/multipart-parser"
import { FeedConsumer, SnapshotConsumer, StartFrom } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import * as Stream from "effect/Stream"
import { once } from "node:events"
import { Agent, get, type IncomingMessage } from "node:http"
import type { JavaPeer } from "../interop/javaPeer.js"
import { servedBy, withServers } from "./fixtures.js"
import { compare, rate, type Row } from "./measure.js"

export const countOf = <A, E, R>(stream: Stream.Stream<A, E, R>) =>
  Stream.runFold(Stream.chunks(stream), 0, (count, chunk) => count + chunk.length)

const pagesAt = async (url: string) => (await (await fetch(`${url}/index`)).json() as { pages: Array<string> }).pages

const agent = new Agent({ keepAlive: true })

/** Downloads every page with node:http, `concurrency` at a time, and adds up what `onPage` makes of each. */
const download = async (url: string, concurrency: number, onPage: (response: IncomingMessage) => Promise<number>) => {
  const pages = await pagesAt(url)
  let total = 0
  await Promise.all(Array.from({ length: concurrency }, async () => {
    for (let page; (page = pages.shift());) {
      const [response] = await once(get(page, { agent }), "response")
      const found = await onPage(response)
      total += found
    }
  }))
  return total
}

const discard = (response: IncomingMessage) => once(response.resume(), "end").then(() => 0)

const parseWithRemix = async (response: IncomingMessage) => {
  const boundary = /"(.*)"/.exec(response.headers["content-type"]!)![1]!
  let parts = 0
  for (
    const part of parseMultipart(await response.toArray(), { boundary, maxParts: Infinity, maxTotalSize: Infinity })
  ) {
    if (part.headers["content-id"]) parts++
  }
  return parts
}

export const benchReads = async (java: JavaPeer | undefined): Promise<Array<Row>> => {
  const runtime = ManagedRuntime.make(
    Layer.merge(
      Layer.provide(
        Layer.merge(FeedConsumer.layer(), SnapshotConsumer.layer({ networkConcurrency: 4 })),
        NodeTransport.layer()
      ),
      NodeHttpClient.layerUndici
    )
  )
  const snapshot = (url: string) => () =>
    runtime.runPromise(Effect.flatMap(
      SnapshotConsumer.loadSnapshotIndex(`${url}/index`),
      (index) => countOf(SnapshotConsumer.streamEntities(index))
    ))
  const inJava = (amount: number, count: number, ...command: Array<string | number>) =>
    java
      ? [{
        name: "Java consumer",
        target: command[0] === "count-feed" ? 4.5 : 5,
        run: rate(amount, count, async () => Number(await java.ask(...command)))
      }]
      : []
  const drain = (page: string) => Effect.flatMap(HttpClient.get(page), (response) => Stream.runDrain(response.stream))
  const downloadOnly = (amount: number, url: string, concurrency: number) => ({
    name: "download only",
    run: rate(
      amount,
      0,
      async () => runtime.runPromise(Effect.as(Effect.forEach(await pagesAt(url), drain, { concurrency }), 0))
    )
  })

  const SMALL = 300_000
  const LARGE = 3000
  const LARGE_MB = LARGE * 65_536 / 1e6
  const small = await withServers([servedBy("staticServer.ts", String(SMALL), "256")], async ({ url }) => [
    ...await compare("Read a snapshot, 300k × 256 B", "entities/s", rate(SMALL, SMALL, snapshot(url)), [
      ...inJava(SMALL, SMALL, "count-snapshot", `${url}/index`, 4),
      { ...downloadOnly(SMALL, url, 4), target: 0.5 },
      {
        name: "@remix-run/multipart-parser",
        target: 1,
        run: rate(SMALL, SMALL, () => download(url, 4, parseWithRemix))
      }
    ]),
    ...await compare(
      "Read a feed, 300k × 256 B",
      "entities/s",
      rate(
        SMALL,
        SMALL,
        () => runtime.runPromise(countOf(FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning)))
      ),
      [...inJava(SMALL, SMALL, "count-feed", `${url}/feed`), { ...downloadOnly(SMALL, url, 1), target: 0.5 }]
    )
  ])
  const large = await withServers(
    [servedBy("staticServer.ts", String(LARGE), "65536")],
    ({ url }) =>
      compare("Read a snapshot, 3,000 × 64 KiB", "MB/s", rate(LARGE_MB, LARGE, snapshot(url)), [
        ...inJava(LARGE_MB, LARGE, "count-snapshot", `${url}/index`, 4).map(({ name, run }) => ({ name, run })),
        downloadOnly(LARGE_MB, url, 4),
        { name: "bare node:http download", target: 0.7, run: rate(LARGE_MB, 0, () => download(url, 4, discard)) }
      ])
  )
  await runtime.dispose()
  agent.destroy()
  return [...small, ...large]
}
