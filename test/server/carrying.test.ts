import { expect } from "@effect/vitest"
import { it } from "@effect/vitest"
import { ReplicaSink, type ReplicaStatus, Replicator, StreamClient } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { TableCapture } from "effect-datareplication/sql"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import { repositories, sourceOf, storeContext, withSource } from "../../src/storage/internal/storeServices.js"
import { capture, KINDS, STREAM, testOn } from "../capture/captured.js"
import { fetchClients, request, startServer } from "../support/app.js"
import { eventually } from "../support/data.js"
import { onDatabase, scratchDatabase } from "../support/stores.js"

const follow = Effect.fnUntraced(function*(url: string) {
  const sink = yield* ReplicaSink.memory()
  const statuses: Array<ReplicaStatus> = []
  const onStatus = (status: ReplicaStatus) => Effect.sync(() => statuses.push(status))
  yield* Effect.forkScoped(Replicator.run(url, sink, { follow: true, onStatus }))
  return { statuses, holds: (count: number) => eventually(Effect.map(sink.records, ({ size }) => size === count)) }
})

for (const kind of KINDS) {
  testOn(kind)("a router carries captures without assignPages", (run) =>
    Effect.gen(function*() {
      yield* run("CREATE TABLE item (id int PRIMARY KEY)")
      yield* capture("item")
      const { holds, statuses } = yield* follow(STREAM)
      yield* eventually(() => statuses.at(-1)?.state === "live")
      yield* run("INSERT INTO item VALUES (1)")
      yield* holds(1)
      expect((yield* StreamClient.summary(STREAM)).backlog).toBe(0)
    }), {})
}

testOn("SQLite")("a summary has the time of its source's last clean audit", (run) =>
  Effect.gen(function*() {
    yield* run("CREATE TABLE item (id int PRIMARY KEY)")
    yield* capture("item")
    const store = yield* repositories
    const coordinator = withSource(store.coordinator, {
      take: (...all) => sourceOf(store)!.take(...all),
      watch: () => Effect.void,
      maintain: () => Effect.void,
      retainMillis: () => Effect.succeed(undefined),
      figures: () => Effect.succeed({ backlog: 0, table: "main.item", tables: [], auditedAt: 1234 })
    })
    const base = yield* Effect.provide(startServer(), storeContext({ ...store, coordinator }))
    expect(JSON.parse((yield* request("GET", `${base}/a/b/summary`)).text).auditedAt).toBe(
      DateTime.formatIso(DateTime.unsafeMake(1234))
    )
  }))

it.scopedLive("a router that may only read says that it is behind until another process carries the backlog", () =>
  Effect.gen(function*() {
    const place = yield* Effect.promise(scratchDatabase)
    const run = (statement: string) => Effect.promise(() => onDatabase(place, statement))
    const writable = PostgresStore.layer({ url: Redacted.make(place) })
    yield* run("CREATE TABLE item (id int PRIMARY KEY)")
    yield* Effect.provide(TableCapture.install("item", { stream: "a/b" }), writable)

    const readOnlyUrl = new URL(place)
    readOnlyUrl.searchParams.set("options", "-c default_transaction_read_only=on")
    const readOnly = yield* Layer.build(PostgresStore.layer({ url: Redacted.make(readOnlyUrl.href) }))
    const url = `${yield* Effect.provide(startServer(), readOnly)}/a/b`
    expect((yield* request("GET", `${url}/position`)).status).toBe(200)
    const early = yield* follow(url)
    yield* eventually(() => early.statuses.at(-1)?.state === "live")

    yield* run("INSERT INTO item VALUES (1)")
    const late = yield* follow(url)
    for (const { statuses } of [early, late]) yield* eventually(() => statuses.at(-1)?.behind)
    expect(late.statuses.map(({ state }) => state)).not.toContain("live")
    const position = yield* request("GET", `${url}/position`)
    expect([position.status, position.text]).toEqual([503, expect.stringMatching(/have not been carried/)])

    yield* Effect.provide(startServer(), yield* Layer.build(writable))
    for (const { holds, statuses } of [early, late]) {
      yield* holds(1)
      yield* eventually(() => statuses.at(-1)?.state === "live")
    }
  }).pipe(Effect.provide(fetchClients()), Logger.withMinimumLogLevel(LogLevel.None)))
