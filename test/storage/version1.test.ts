import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { Body, FeedConsumer, FeedProducer, Offset, Replicator, StartFrom, StreamClient } from "effect-datareplication"
import { SqlSink } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { readFileSync, writeFileSync } from "node:fs"
import { gunzipSync } from "node:zlib"
import { clients } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { clockAt, collect, json, readFeed, readSnapshot, textOf } from "../support/data.js"
import { sqliteStore } from "../support/stores.js"

it.live("a version-1 store opens whole, and can be written to", () => {
  const file = scratchFile("store.db")
  writeFileSync(file, gunzipSync(readFileSync(new URL("fixtures/version-1.db.gz", import.meta.url))))
  const [records, log] = ["http://test/shop/records", "http://test/shop/log"]
  return Effect.gen(function*() {
    expect(yield* readSnapshot(`${records}/snapshot`)).toEqual({ a: `{"n":1}`, c: `"c"` })
    expect(yield* (yield* FeedProducer.make({ stream: "shop/records" })).assignPages).toBe(1)
    const entities = yield* collect(FeedConsumer.streamEntities(`${records}/feed`, StartFrom.beginning))
    expect(entities.map(({ header }) => `${header.operation} ${header.key}`)).toEqual([
      "PUT c",
      "DELETE b",
      "PUT ü",
      "PATCH a"
    ])
    expect([entities[2]!.header, yield* Body.toBytes(entities[2]!.body)]).toMatchObject([
      { contentId: "binary", extraHeaders: { "x-own": "é" }, lastModified: { epochMillis: Date.UTC(2026, 0, 1) } },
      Uint8Array.of(0, 255)
    ])

    const events: Array<string> = []
    yield* Replicator.run(records, yield* SqlSink.make(), {
      onEvent: ({ _tag }) => Effect.sync(() => events.push(_tag))
    })
    expect(events).toEqual(["Changes", "UpToDate"])
    expect(yield* (yield* SqlClient)`SELECT CAST(body AS TEXT) AS a FROM replica WHERE key = 'a'`).toEqual([{
      a: `{"n":1,"unassigned":true}`
    }])

    const snapshot = Option.getOrThrow(yield* StreamClient.latestSnapshot(log))
    expect([textOf(snapshot), yield* StreamClient.publishSnapshot(log, snapshot.offset, Body.fromUtf8("blob"))])
      .toEqual(["blob", snapshot.digest])
    expect(yield* StreamClient.append(log, json("9"), { producer: { id: "p", epoch: 3, seq: 0 } })).toBe(
      Offset.fromCount(2)
    )
    expect(yield* Effect.flip(StreamClient.append(log, json("9"), { seq: "a" }))).toMatchObject({ status: 409 })
    yield* StreamClient.append(log, json("3"))
    expect([yield* readFeed(`${log}/feed`), (yield* StreamClient.head("http://test/shop/closed")).closed]).toEqual([[
      "1",
      "2",
      "3"
    ], true])
  }).pipe(
    Effect.provide(Layer.provideMerge(Layer.provide(clients(), layerInProcess()), sqliteStore(file))),
    Effect.withClock(clockAt(() => Date.UTC(2026, 0, 1, 0, 1)))
  )
})
