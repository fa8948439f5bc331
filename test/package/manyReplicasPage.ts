// Runs in the browser. It follows many streams of one server, with `/plain` and with an Effect client.
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import { Body, StreamClient } from "effect-datareplication"
import { openReplica, type Replica } from "effect-datareplication/plain"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Stream from "effect/Stream"

const replicas: Array<Replica> = []
/** The last message of each event stream. */
const messages = new Map<string, string>()

const openReplicas = async (urls: ReadonlyArray<string>) => {
  for (const url of urls) {
    const replica = await openReplica(url)
    await replica.awaitFresh()
    replicas.push(replica)
  }
}

const readEvents = (urls: ReadonlyArray<string>) => {
  const read = (url: string) =>
    StreamClient.read(url, { live: "sse" }).pipe(
      Stream.mapConcat((batch) => batch.messages),
      Stream.mapEffect(Body.toUtf8),
      Stream.runForEach((text) => Effect.sync(() => messages.set(url, text)))
    )
  const client = Layer.provide(StreamClient.layer(), FetchHttpClient.layer)
  Effect.runFork(Effect.provide(Effect.forEach(urls, read, { concurrency: "unbounded" }), client))
}

const seen = () => [
  ...replicas.map((replica) => JSON.stringify([...replica.values()].at(-1))),
  ...messages.values()
]

const states = async () => {
  await Promise.all(replicas.map((replica) => replica.awaitFresh()))
  return replicas.map((replica) => replica.status.state)
}

const closeReplicas = () => Promise.all(replicas.splice(0).map((replica) => replica.close()))

Object.assign(globalThis, { openReplicas, readEvents, seen, states, closeReplicas })
