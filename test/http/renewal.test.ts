// A real server, behind a door that refuses expired tokens with 401. A client learns of its next token only some time
// after the last one has been refused, so each case has to ride out more than one refusal.
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"

import type { HttpClient } from "@effect/platform/HttpClient"
import { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as HttpServerResponse from "@effect/platform/HttpServerResponse"
import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { type ClientOptions, MemoryStore, type Store, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { ReplicationServer } from "effect-datareplication/server"
import { SqlCollection } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import * as Schedule from "effect/Schedule"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { sqliteClientLayer } from "../../src/database/sqlite/sqliteClient.js"
import { built, price, Prices, shown } from "../collection/shop.js"
import { scratchFile } from "../support/cleanup.js"
import { eventually } from "../support/data.js"

const startDoor = Effect.gen(function*() {
  const node = createServer()
  const server = yield* NodeHttpServer.make(() => node, { host: "127.0.0.1", port: 0 })
  yield* Effect.addFinalizer(() => Effect.sync(() => node.closeAllConnections()))
  const router = yield* ReplicationServer.router()
  let valid = 1
  let held = 1
  let expiry: { readonly at: RegExp; refusalsLeft: number } | undefined
  const door = {
    url: `http://127.0.0.1:${(node.address() as AddressInfo).port}`,
    requests: new Array<string>(),
    refused: new Array<string>(),
    isDown: false,
    client: {
      authorization: Effect.sync(() => Redacted.make(`Bearer ${held}`)),
      retry: Schedule.spaced("5 millis")
    } satisfies ClientOptions,
    /** The token expires at the next such request, and is renewed once that many of those have been refused. */
    expireAt: (at: RegExp, refusals = 3) => {
      expiry = { at, refusalsLeft: refusals }
    },
    cutConnections: () => node.closeAllConnections()
  }
  yield* server.serve(Effect.gen(function*() {
    const { headers, url } = yield* HttpServerRequest
    if (door.isDown) return HttpServerResponse.empty({ status: 503 })
    door.requests.push(url)
    if (expiry?.at.test(url)) {
      valid = held + 1
      door.refused.push(url)
      expiry.refusalsLeft--
      if (expiry.refusalsLeft === 0) {
        held = valid
        expiry = undefined
      }
      return HttpServerResponse.empty({ status: 401 })
    }
    return headers["authorization"] === `Bearer ${valid}` ? yield* router : HttpServerResponse.empty({ status: 401 })
  }))
  const seed = [price("tea", 1), price("coffee", 2)]
  return Object.assign(door, { prices: yield* built(Prices.Publisher, Prices.layerPublisher({ seed })) })
})

type Door = Effect.Effect.Success<typeof startDoor>

const test = <E>(
  name: string,
  body: (door: Door) => Effect.Effect<void, E, Store | HttpClient | SqlClient | Scope.Scope>
) =>
  it.live(name, () =>
    Effect.flatMap(startDoor, body).pipe(
      Effect.scoped,
      Effect.provide(Layer.mergeAll(MemoryStore.layer, NodeTransport.layer(), sqliteClientLayer(scratchFile("c.db")))),
      Logger.withMinimumLogLevel(LogLevel.None)
    ))

const inMemory = (door: Door, options?: ClientOptions) =>
  built(Prices.Replica, Prices.layerReplica(door.url, { ...door.client, ...options }))

const inTable = Effect.fnUntraced(function*({ client, url }: Door) {
  const sql = yield* SqlClient
  yield* sql`CREATE TABLE IF NOT EXISTS prices (product TEXT, region TEXT, cents BIGINT, note TEXT, PRIMARY KEY (product, region))`
  const options = { ...client, table: "prices", allowStale: true }
  return yield* built(Prices.Replica, SqlCollection.layerReplica(Prices, url, options))
})

test(
  "a token that expires during a snapshot",
  Effect.fnUntraced(function*(door) {
    door.expireAt(/snapshot\/\w+\//)
    const replica = yield* inMemory(door)
    expect([shown(yield* replica.values), door.refused.length]).toEqual([["coffee=2", "tea=1"], 3])
  })
)

test(
  "a token that expires between long polls costs no reload",
  Effect.fnUntraced(function*(door) {
    const replica = yield* inMemory(door)
    door.requests.length = 0
    door.expireAt(/feed/)
    yield* door.prices.put(price("tea", 3))
    yield* eventually(() => door.refused.length === 3)
    yield* door.prices.put(price("tea", 4))
    yield* replica.awaitFresh
    expect(shown(yield* replica.values)).toEqual(["coffee=2", "tea=4"])
    expect(door.requests.filter((url) => url.includes("snapshot"))).toEqual([])
  })
)

for (const live of ["long-poll", "sse"] as const) {
  test(
    `a live read by ${live} loses and repeats nothing`,
    Effect.fnUntraced(function*(door) {
      let messages = 0
      yield* StreamClient.read(`${door.url}/a/b`, { live }).pipe(
        Stream.runForEach((batch) =>
          Effect.sync(() => {
            messages += batch.messages.length
          })
        ),
        Effect.provide(StreamClient.layer(door.client)),
        Effect.forkScoped
      )
      yield* door.prices.put(price("tea", 3))
      yield* eventually(() => messages === 1 && door.requests.some((url) => url.includes(live)))
      door.expireAt(/live/)
      // An event stream makes no further request by itself.
      door.cutConnections()
      yield* door.prices.put(price("tea", 4))
      yield* eventually(() => messages >= 2 && door.refused.length === 3)
      expect(messages).toBe(2)
    })
  )
}

test(
  "awaitFresh waits for the renewal, but only for refusalGrace",
  Effect.fnUntraced(function*(door) {
    const replica = yield* inMemory(door)
    door.expireAt(/position/)
    yield* door.prices.put(price("tea", 3))
    yield* replica.awaitFresh
    expect([shown(yield* replica.values), door.refused.length]).toEqual([["coffee=2", "tea=3"], 3])

    const impatient = yield* inMemory(door, { refusalGrace: "30 millis" })
    door.expireAt(/position/, Infinity)
    expect(yield* Effect.flip(impatient.awaitFresh)).toMatchObject({ _tag: "HttpError", status: 401 })
  })
)

test(
  "a replica that starts again, or loads again, outlasts the expiry",
  Effect.fnUntraced(function*(door) {
    const sql = yield* SqlClient
    const replica = yield* inTable(door)
    for (const notice of [Effect.void, door.prices.put(price("tea", 1))]) {
      yield* sql`DELETE FROM prices`
      door.expireAt(/snapshot$/)
      yield* notice
      yield* replica.awaitFresh
      expect(shown(yield* replica.values)).toEqual(["coffee=2", "tea=1"])
    }
    expect(door.refused).toHaveLength(6)
  })
)

test(
  "a replica that started offline outlasts a token that has expired meanwhile",
  Effect.fnUntraced(function*(door) {
    yield* Effect.scoped(inTable(door))
    door.isDown = true
    const replica = yield* inTable(door)
    yield* door.prices.put(price("tea", 3))
    door.expireAt(/feed/)
    door.isDown = false
    yield* eventually(Effect.map(replica.values, (values) => shown(values).includes("tea=3")))
    expect(door.refused).toHaveLength(3)
  })
)

test(
  "even a first request is repeated with a token that is already renewed, and with no other",
  Effect.fnUntraced(function*(door) {
    door.expireAt(/snapshot$/, 1)
    expect(yield* (yield* inMemory(door)).values).toHaveLength(2)
    door.expireAt(/snapshot$/, Infinity)
    expect(yield* Effect.flip(inMemory(door))).toMatchObject({ status: 401 })
    expect(door.refused).toHaveLength(2)
  })
)
