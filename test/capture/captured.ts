import * as HttpClient from "@effect/platform/HttpClient"
import type { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import {
  FeedConsumer,
  Offset,
  ReplicaSink,
  type Replicator,
  type SnapshotConsumer,
  StartFrom,
  type Store,
  type StreamClient
} from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import type { ServerOptions } from "effect-datareplication/server"
import { TableCapture, type TableCaptureOptions } from "effect-datareplication/sql"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Redacted from "effect/Redacted"
import type * as Scope from "effect/Scope"
import { Client } from "pg"
import { clients } from "../support/app.js"
import { scratchFile } from "../support/cleanup.js"
import { collect, eventually, textOf } from "../support/data.js"
import { catchUp } from "../support/replicas.js"
import { onDatabase, scratchDatabase, sqliteStore } from "../support/stores.js"

export const KINDS = ["SQLite", "PostgreSQL"] as const
export const STREAM = "http://test/a/b"

export const scratchPlace = (kind: string): Promise<string> =>
  kind === "SQLite" ? Promise.resolve(scratchFile("app.db")) : scratchDatabase()

/** Runs statements on the captured database from another connection, as another program would. */
export type Run = (statements: string) => Effect.Effect<Array<Record<string, unknown>>>

type Services =
  | Store
  | SqlClient
  | HttpClient.HttpClient
  | FeedConsumer
  | SnapshotConsumer
  | StreamClient
  | Replicator
  | Scope.Scope

/** A test on a new database, whose store has a server. */
export const testOn =
  (kind: string) =>
  <A, E>(
    name: string,
    body: (run: Run, place: string) => Effect.Effect<A, E, Services>,
    options: ServerOptions = { assignPages: true }
  ) =>
    it.live(`${name}, on ${kind}`, () =>
      Effect.flatMap(Effect.promise(() => scratchPlace(kind)), (place) => {
        const store: Layer.Layer<Store | SqlClient, unknown> = kind === "SQLite"
          ? sqliteStore(place)
          : PostgresStore.layer({ url: Redacted.make(place) })
        return Effect.scoped(body((statements) => Effect.promise(() => onDatabase(place, statements)), place)).pipe(
          Effect.provide(Layer.provideMerge(clients(), Layer.provideMerge(layerInProcess(options), store))),
          Logger.withMinimumLogLevel(LogLevel.None)
        )
      }))

export const capture = (table: string, options?: TableCaptureOptions) =>
  TableCapture.install(table, { stream: "a/b", ...options })

/** The server's answer once it has carried all that is committed: "ok", or why not. */
export const health = (url = STREAM) =>
  Effect.flatMap(
    HttpClient.get(`${url}/position`),
    (response) => response.status === 200 ? Effect.succeed("ok") : response.text
  )

export const settled = (url = STREAM) => eventually(Effect.map(health(url), (text) => text === "ok"))

/** The stream's records, as a new replica has them. */
export const recordsOf = (url = STREAM) =>
  Effect.map(
    Effect.flatMap(Effect.zipRight(settled(url), ReplicaSink.memory()), (sink) => catchUp(sink, url)),
    ({ records }) => records
  )

/** Gives a function that runs statements and says what they have added to the feed. */
export const watchFeed = (run: Run, url = STREAM) => {
  let seen = 0
  return (statements: string) =>
    Effect.gen(function*() {
      yield* Effect.zipRight(run(statements), settled(url))
      const entities = yield* collect(
        FeedConsumer.streamEntities(`${url}/feed`, StartFrom.offset(Offset.fromCount(seen)))
      )
      seen += entities.length
      return entities.map((entity) =>
        entity.header.operation === "PUT"
          ? Object.values(JSON.parse(textOf(entity))).join(":")
          : `-${entity.header.key}`
      ).join(" ")
    })
}

/** Expects the stream to hold the rows of the table `t`, and gives them. */
export const expectEqual = Effect.fnUntraced(function*(run: Run) {
  const records = Object.values(yield* recordsOf())
  const rows = yield* run("SELECT * FROM t ORDER BY id")
  expect(records.toSorted()).toEqual(rows.map((row) => JSON.stringify(row)).toSorted())
  return rows
})

/** A PostgreSQL connection that stays open, for a transaction that others overtake. */
export const session = (place: string) =>
  Effect.acquireRelease(
    Effect.promise(async () => {
      const client = new Client(place)
      await client.connect()
      return client
    }),
    (client) => Effect.promise(() => client.end())
  ).pipe(Effect.map((client) => (statements: string) => Effect.promise(() => client.query(statements))))
