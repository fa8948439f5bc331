import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import { Compaction, FeedProducer, MemoryStore, Offset, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import type { ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { fetchClients, startServer, statusOf } from "../support/app.js"
import { collect, numbers, put } from "../support/data.js"
import { STORES } from "../support/stores.js"

const namesAt = (url: string) =>
  Effect.map(collect(StreamClient.list(url)), (streams) => streams.map(({ name }) => name).toSorted())

it.live.each(STORES)("on %s, a summary has a stream's figures", ([, store]) =>
  Effect.gen(function*() {
    const base = yield* startServer({ listing: true })
    const producer = yield* FeedProducer.make({ stream: "a/b", maxPageEntities: 2 })
    yield* Effect.zipRight(
      producer.publishAll(numbers(5).map((key) => put(key, "1234"))),
      Effect.zipRight(producer.assignPages, Compaction.run("a/b", { trim: true }))
    )
    yield* Effect.all([
      producer.publishAll([put("a", "1"), put("b", "1")]),
      Compaction.run("a/b"),
      producer.publish(put("waiting"))
    ])
    const summary = yield* StreamClient.summary(`${base}/a/b`)
    expect(summary).toMatchObject({
      name: "a/b",
      retainedOffset: Offset.fromCount(5),
      nextOffset: Offset.fromCount(7),
      bytes: 6 + summary.snapshots[0]!.bytes,
      backlog: 1,
      snapshots: [7, 5].map((count) => ({ offset: Offset.fromCount(count) }))
    })
    expect(yield* collect(StreamClient.list(base))).toEqual([summary])
  }).pipe(Effect.scoped, Effect.provide([store(), fetchClients()])))

it.scopedLive("the list is off by default, is paged, and has only what the caller may read", () =>
  Effect.gen(function*() {
    for (const id of numbers(250)) yield* FeedProducer.make({ stream: `${Number(id) % 2 ? "open" : "secret"}/${id}` })
    const plain = yield* startServer()
    expect([yield* statusOf("GET", `${plain}/streams`), yield* statusOf("GET", plain)]).toEqual([404, 404])
    const picky = yield* startServer({
      listing: true,
      authorize: ({ stream }) => Effect.succeed(stream?.startsWith("open/") ?? false)
    })
    expect(yield* namesAt(picky)).toEqual(numbers(125).map((half) => `open/${Number(half) * 2 + 1}`).toSorted())
    expect(yield* Effect.flip(namesAt(yield* startServer({ listing: true, readToken: Redacted.make("t") }))))
      .toMatchObject({ status: 401 })
  }).pipe(Effect.provide([MemoryStore.layer, fetchClients()])))

it.scopedLive("the list is closed to other origins and to a foreign Host, unless they are named or have a token", () =>
  Effect.gen(function*() {
    const outcome = (options: ServerOptions, headers: Record<string, string>) =>
      Effect.flatMap(
        startServer({ listing: true, ...options }),
        (base) => HttpClient.get(`${base}/streams`, { headers })
      ).pipe(
        Effect.map((response) => `${response.status} ${response.headers["access-control-allow-origin"] ?? "closed"}`)
      )
    const origin = "https://app.example"
    const host = "rebound.example"
    expect(
      yield* Effect.all([
        outcome({}, {}),
        outcome({}, { origin }),
        outcome({}, { host }),
        outcome({ corsOrigins: [origin] }, { origin }),
        outcome({ baseUrl: `http://${host}` }, { host }),
        outcome({ writeToken: Redacted.make("t") }, { host, authorization: "Bearer t" })
      ])
    ).toEqual(["200 closed", "403 closed", "403 closed", `200 ${origin}`, "200 closed", "200 closed"])
  }).pipe(Effect.provide([MemoryStore.layer, NodeTransport.layer()])))

it.scopedLive("a read-only router refuses every write, whatever its token", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer({ readOnly: true, writeToken: Redacted.make("t") })}/a/b`
    yield* FeedProducer.make({ stream: "a/b" })
    const calls = [
      ["PUT", ""],
      ["POST", ""],
      ["DELETE", ""],
      ["POST", "/feed"],
      ["POST", "/snapshot"],
      ["GET", ""]
    ] as const
    expect(
      yield* Effect.forEach(calls, ([method, path]) => statusOf(method, url + path, { authorization: "Bearer t" }))
    ).toEqual([403, 403, 403, 403, 403, 200])
  }).pipe(Effect.provide(MemoryStore.layer)))
