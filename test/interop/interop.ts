// npm run test:interop. It exits with 3, having run nothing, if the Java library cannot be had.
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import {
  Body,
  ContentId,
  type Entity,
  FeedConsumer,
  type FeedEntity,
  FeedProducer,
  MemoryStore,
  type Operation,
  Replicator,
  SnapshotProducer,
  StartFrom
} from "effect-datareplication"
import type { Access } from "effect-datareplication/server"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"
import { isDeepStrictEqual } from "node:util"
import { clients, startServer } from "../support/app.js"
import { clockAt, collect, seededRandom, snapshotEntities } from "../support/data.js"
import { JavaPeer, PEER_MISSING, peerClassPath } from "./javaPeer.js"

const START = Date.UTC(2025, 2, 1, 10)
const PER_PAGE = 4
const random = seededRandom(1)
const BODIES = [Buffer.alloc(0), Buffer.from("\r\n--\r\n\r\n"), Buffer.from("grüße 😀"), Buffer.from("ends in\r")]

/** Three entities a second, so that seconds span pages. */
const ITEMS = Array.from({ length: 30 }, (_, index) => ({
  contentId: ContentId(`id-${String(index).padStart(2, "0")}`),
  operation: (["PUT", "DELETE", "PATCH"] satisfies Array<Operation>)[index % 3]!,
  time: START + Math.floor(index / 3) * 1000,
  type: index % 2 === 0 ? "application/octet-stream" : "text/plain; charset=utf-8",
  bytes: BODIES[index % 7]
    ?? Buffer.from(Array.from({ length: index === 12 ? 200_000 : random(500) }, () => random(256)))
}))
// In the form that the driver prints.
const RECORD_LINES = ITEMS.map(({ bytes, type }) => `${type}\t${bytes.toString("base64")}`)
const FEED_LINES = ITEMS.map(({ contentId, operation, time }, index) =>
  `${contentId}\t${operation}\t${time}\t${RECORD_LINES[index]}`
)

const recordLine = ({ body }: Entity<unknown>) =>
  `${body.contentType}\t${Buffer.from(Effect.runSync(Body.toBytes(body))).toString("base64")}`
const feedLine = (entity: FeedEntity) => {
  const { contentId, lastModified, operation } = entity.header
  return `${contentId}\t${operation}\t${lastModified.epochMillis}\t${recordLine(entity)}`
}

const classPath = peerClassPath()
if (classPath === undefined) {
  console.error(`NOT RUN: ${PEER_MISSING}`)
  process.exit(3)
}
const java = new JavaPeer(classPath)
const ask = (...words: Array<string | number>) => Effect.promise(() => java.ask(...words))

let passed = 0
const check = <E, R>(name: string, actual: Effect.Effect<unknown, E, R>, expected: unknown) =>
  Effect.map(actual, (value) => {
    // Node's own report would take minutes to work out the difference between large bodies.
    const brief = JSON.stringify(value, (_, item) => typeof item === "string" ? item.slice(0, 12) : item)
    if (!isDeepStrictEqual(value, expected)) throw new Error(`${name}: got ${brief}`)
    console.log(`ok ${++passed} ${name}`)
  })

const javaReadsOurs = Effect.gen(function*() {
  const options = { stream: "interop/stream", maxPageEntities: PER_PAGE }
  const changes = ITEMS.map(({ bytes, contentId, operation, time, type }) => (
    { contentId, operation, key: contentId, lastModified: DateTime.unsafeMake(time), body: Body.fromBytes(bytes, type) }
  ))
  const [feed, snapshots] = [yield* FeedProducer.make(options), yield* SnapshotProducer.make(options)]
  yield* feed.publishAll(changes.slice(0, 18))
  const { createdAt } = yield* Effect.withClock(
    snapshots.produce(Stream.fromIterable(changes.slice(0, 18))),
    clockAt(() => START + 6500)
  )
  yield* Effect.zipRight(feed.publishAll(changes.slice(18)), feed.assignPages)

  // The Java consumer lets a fast page overtake a slow one, so each page is held back until the last has been read.
  const paced = ({ request }: Access) => Effect.as(Effect.sleep(request.method === "GET" ? 400 : 0), true)
  const url = `${yield* startServer({ authorize: paced })}/interop/stream`
  yield* check("Java reads our feed from the beginning", ask("feed", `${url}/feed`), FEED_LINES)
  yield* check("Java reads our feed from a time", ask("feed", `${url}/feed`, ITEMS[15]!.time), FEED_LINES.slice(15))
  yield* check(
    "Java reads our feed after a content ID",
    ask("feed", `${url}/feed`, ITEMS[16]!.time, "id-16"),
    FEED_LINES.slice(17)
  )
  yield* check("Java reads our snapshot", ask("snapshot", `${url}/snapshot`, 1), RECORD_LINES.slice(0, 18))
  yield* check(
    "Java goes on from our snapshot's createdAt",
    ask("feed", `${url}/feed`, createdAt.epochMillis),
    FEED_LINES.slice(18)
  )
})

const weReadJavas = Effect.gen(function*() {
  const [url] = yield* ask("serve", PER_PAGE)
  for (const [index, { bytes, contentId, operation, time, type }] of ITEMS.entries()) {
    yield* ask("publish", contentId, operation, time + index, type, bytes.toString("base64"))
    if (index % 5 === 4) yield* ask("assign")
    if (index === 17) yield* ask("produce-snapshot", START + 6010)
  }
  const source = { index: `${url}/snapshot`, feed: `${url}/feed` }
  const entities = (start: StartFrom) => collect(FeedConsumer.streamEntities(source.feed, start))
  const lines = (start: StartFrom) => Effect.map(entities(start), (all) => all.map(feedLine))

  yield* check("we read Java's feed from the beginning", lines(StartFrom.beginning), FEED_LINES)
  yield* check(
    "we read Java's feed from a time",
    lines(StartFrom.timestamp(new Date(ITEMS[15]!.time + 500))),
    FEED_LINES.slice(15)
  )
  yield* check(
    "we read Java's feed after a content ID",
    lines(StartFrom.contentId(ITEMS[16]!.contentId, new Date(ITEMS[16]!.time))),
    FEED_LINES.slice(17)
  )
  yield* check(
    "we read Java's feed from every checkpoint",
    Effect.forEach(yield* entities(StartFrom.beginning), ({ checkpoint }) => lines(StartFrom.checkpoint(checkpoint))),
    FEED_LINES.map((_, index) => FEED_LINES.slice(index + 1))
  )
  yield* check(
    "we read Java's snapshot",
    collect(Stream.map(snapshotEntities(source.index), recordLine)),
    RECORD_LINES.slice(0, 18)
  )
  const replicated = Stream.mapConcat(
    Replicator.events(source),
    (event) => "entities" in event ? event.entities.map(recordLine) : []
  )
  yield* check("the replicator joins Java's snapshot to its feed", collect(replicated), RECORD_LINES)
})

await Effect.runPromise(
  Effect.zipRight(javaReadsOurs, weReadJavas).pipe(
    Effect.scoped,
    Effect.provide([MemoryStore.layer, Layer.provide(clients({ networkConcurrency: 1 }), FetchHttpClient.layer)])
  )
).finally(() => java.stop())
console.log(`interop: ${passed} passed, 0 failed`)
