import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import * as HttpClientRequest from "@effect/platform/HttpClientRequest"
import { expect, it } from "@effect/vitest"
import { PostgresStore } from "effect-datareplication/postgres"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import { startServer } from "../support/app.js"
import { eventually } from "../support/data.js"
import { Cluster, query } from "../support/postgres.js"
import { built, keyOf, price, Prices, shown } from "./shop.js"

const ownCluster = (start: () => Promise<Cluster>) =>
  Effect.acquireRelease(Effect.promise(start), (cluster) => Effect.sync(() => cluster.destroy()))

const storeOn = ({ url }: Cluster) => Layer.build(PostgresStore.layer({ url: Redacted.make(url) }))

/** A poll that waits at the standby is sent on to the leader only when it is asked again. */
const withShortPolls = HttpClient.mapRequest(
  HttpClientRequest.updateUrl((url) => url.replace(/\btimeout=[\d.]+/, "timeout=0.2"))
)

it.scopedLive("awaitFresh through a standby whose replay is paused never returns with less than was committed", () =>
  Effect.gen(function*() {
    const primary = yield* ownCluster(() => Cluster.create())
    // A standby cannot make the store's tables.
    yield* Effect.scoped(storeOn(primary))
    const copy = yield* ownCluster(() => primary.standby())
    const onCopy = (statement: string) => Effect.promise(() => query(copy.url, statement))
    const store = yield* storeOn(primary)
    const leader = yield* Effect.provide(startServer(), store)
    const standby = yield* Effect.provide(startServer({ leader }), yield* storeOn(copy))
    const seed = [price("tea", 1), price("gone", 1)]
    const publisher = yield* Effect.provide(built(Prices.Publisher, Prices.layerPublisher({ seed })), store)

    let refusals = 0
    const withoutLeader = HttpClient.tapRequest((request) => {
      if (!request.url.startsWith(leader)) return Effect.void
      refusals++
      return new RequestError({ request, reason: "Transport" })
    })
    const replica = built(Prices.Replica, Prices.layerReplica(standby)).pipe(
      Effect.updateService(HttpClient.HttpClient, withShortPolls)
    )
    const redirected = yield* replica
    const confined = yield* Effect.updateService(replica, HttpClient.HttpClient, withoutLeader)
    const freshValues = ({ awaitFresh, values }: typeof confined) =>
      Effect.map(Effect.zipRight(awaitFresh, values), shown)

    yield* onCopy("SELECT pg_wal_replay_pause()")
    yield* eventually(
      Effect.map(onCopy("SELECT 1 WHERE pg_get_wal_replay_pause_state() = 'paused'"), (rows) => rows.length > 0)
    )
    yield* Effect.zipRight(publisher.put(price("tea", 2)), publisher.remove(keyOf("gone")))
    const refusalsBefore = refusals
    const waiting = yield* Effect.fork(freshValues(confined))

    // One that reaches the leader gets there what the standby lacks. The other has to wait for the standby.
    expect(yield* freshValues(redirected)).toEqual(["tea=2"])
    yield* eventually(() => refusals > refusalsBefore)
    expect([waiting.unsafePoll(), shown(yield* confined.values)]).toEqual([null, ["gone=1", "tea=1"]])
    yield* onCopy("SELECT pg_wal_replay_resume()")
    expect(yield* Fiber.join(waiting)).toEqual(["tea=2"])
  }).pipe(Effect.provide(FetchHttpClient.layer), Logger.withMinimumLogLevel(LogLevel.None)))
