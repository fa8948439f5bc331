import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { setFlagsFromString } from "node:v8"
import { awaitPosition, lacksRoute, requestPosition } from "../../consumer/stream/positionRequest.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { makeHttp } from "../../http/internal/Http.js"
import { InvalidInput } from "../../model/errors.js"
import type { ReplicaSink } from "../../replication/ReplicaSink.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent, ReplicaStatus } from "../../replication/ReplicatorTypes.js"
import type { ReplicateOptions } from "../../replication/run/replicate.js"
import type { SqlSinkError } from "../../replication/SqlSinkTypes.js"
import { keyFlag } from "../internal/commandLine.js"
import { resolvePlace } from "../internal/databasePlace.js"
import { clientFlags, optional, parsed, parseNames, streamUrlArgument, tableFlag, toggle } from "../internal/flags.js"
import { metricsFlags, serveMetrics } from "../internal/metricsPort.js"
import { checkReplicaPlace, withReplicaDatabase } from "../internal/replicaDatabase.js"
import { streamAt } from "../internal/streamUrls.js"
import { formatCount, showStatus } from "../internal/terminal.js"

/** The rate is taken over about this long. */
const RATE_WINDOW_MILLIS = 3000

/** What the status line says in place of the phase, if anything. */
const stateLabel = (status: ReplicaStatus | undefined) => {
  if (status?.state === "disconnected") return "disconnected"
  if (status?.behind !== undefined) return "the stream is behind"
  return status?.state === "live" ? "up to date" : undefined
}

/** Shows progress, rate and lag until the scope closes, and gives the functions that feed it. */
const makeProgress = Effect.gen(function*() {
  let phase = "connecting"
  let records = 0
  let changes = 0
  let status: ReplicaStatus | undefined
  const samples: Array<{ readonly time: number; readonly total: number }> = []
  const show = Effect.flatMap(Clock.currentTimeMillis, (time) => {
    const total = records + changes
    samples.push({ time, total })
    while (time - samples[0]!.time > RATE_WINDOW_MILLIS) samples.shift()
    const rate = (total - samples[0]!.total) * 1000 / Math.max(1, time - samples[0]!.time)
    const state = stateLabel(status) ?? phase
    return showStatus(
      `${state}: ${formatCount(records)} records, ${formatCount(changes)} changes, ${formatCount(rate)}/s, `
        + `lag ${formatCount(status?.lagSeconds ?? 0)} s`
    )
  })
  yield* Effect.addFinalizer(() => show)
  yield* Effect.forkScoped(Effect.repeat(show, Schedule.spaced("250 millis")))
  return {
    onEvent: (event: ReplicaEvent) =>
      Effect.sync(() => {
        if (event._tag === "SnapshotStarted") {
          phase = "loading the snapshot"
          records = 0
        } else if (event._tag === "Records") {
          records += event.entities.length
        } else {
          phase = "catching up"
        }
        if (event._tag === "Changes") changes += event.entities.length
      }),
    onStatus: (next: ReplicaStatus) => Effect.sync(() => {
      status = next
    })
  }
})

/** Runs once the server has placed all that is committed, so that the copy ends with all of that, or fails. */
const withAllCommitted = Effect.fnUntraced(
  function*<E, R>(url: string, client: ClientOptions, run: Effect.Effect<void, E, R>) {
    const withoutRetries = yield* makeHttp({ ...client, retry: Schedule.stop })
    const isPlaced = yield* Effect.match(requestPosition(withoutRetries(url), url), {
      onSuccess: (answer) => !("behind" in answer),
      onFailure: lacksRoute
    })
    // What the server does serve is worth having either way.
    yield* run
    if (isPlaced) return
    const httpFor = yield* makeHttp(client)
    yield* Effect.catchIf(awaitPosition(httpFor(url), url, { follows: false }), lacksRoute, () => Effect.void)
    yield* run
  }
)

/** Whether a stream's index lists tables. None of its pages is read. */
const hasManyTables = (url: string, follow: boolean) => {
  const options: ReplicateOptions = { follow, onlyDescribes: true }
  return Effect.map(
    Stream.runHead(Replicator.events(url, options)),
    Option.exists((event) => event._tag === "SnapshotStarted" && event.tables !== undefined)
  )
}

/** The flags that say what kind of copy to make. */
interface CopyFlags {
  readonly columns: boolean
  readonly key: ReadonlyArray<string>
  readonly lenient: boolean
  readonly strict: boolean
  readonly table: string | undefined
  readonly tables: ReadonlyArray<string> | undefined
}

const checkFlags = ({ columns, key, lenient, strict, table, tables }: CopyFlags, isOfTables: boolean) => {
  const refuse = (detail: string) => Effect.fail(new InvalidInput({ detail }))
  if (columns && table === undefined) return refuse("--columns needs --table")
  if (!columns && key.length > 0) return refuse("--key needs --columns")
  if (strict && lenient) return refuse("--strict and --lenient exclude each other")
  if (isOfTables) return Effect.void
  if (strict && !columns) return refuse("--strict needs --columns")
  if (lenient) return refuse("--lenient needs a stream of many tables, and no --table")
  return tables === undefined ? Effect.void : refuse("--tables needs a stream of many tables, and no --table")
}

/** `replicate`. */
export const replicateCommand = Command.make(
  "replicate",
  {
    url: streamUrlArgument,
    into: Options.text("into").pipe(
      Options.withDescription("Required: a SQLite file, which is created if need be, a postgres:// URL or env:NAME.")
    ),
    table: tableFlag,
    columns: toggle(
      "columns",
      "Write each field to the column of its name in --table, which a captured stream creates."
    ),
    key: keyFlag("With --columns, a column of the key. Can be repeated, in order. Default: the primary key."),
    strict: toggle("strict", "With --columns, fail where a column would change a value, instead of warning."),
    tables: optional(
      parsed("tables", "names such as a,b or 'order*'", parseNames),
      "Of a stream of many tables, copy only these: names or patterns with *, separated by commas."
    ),
    lenient: toggle(
      "lenient",
      "For a stream of many tables, warn where a column would change a value, instead of failing."
    ),
    follow: toggle("follow", "Keep the copy up to date until the stream is closed."),
    rebind: toggle("rebind", "Replace a table's content even if it is a copy of another stream, or your own."),
    metrics: metricsFlags,
    client: clientFlags
  },
  ({ client, follow, into, metrics, rebind, url: given, ...flags }) =>
    Effect.gen(function*() {
      const { columns, key, lenient, strict, table, tables } = flags
      // Without --table, the stream may turn out to have many tables.
      yield* checkFlags(flags, table === undefined)
      const place = yield* resolvePlace(into)
      yield* checkReplicaPlace(place)
      // Before the server is asked, so that the lag is there during an outage too.
      const health = yield* serveMetrics(metrics, { follow, source: given })
      // Before the database is opened, so that a wrong URL leaves no empty database.
      const url = yield* streamAt(given, client, { mustExist: true, waits: follow })
      const isOfTables = table === undefined && (yield* hasManyTables(url, follow))
      yield* checkFlags(flags, isOfTables)
      yield* withReplicaDatabase(
        place,
        Effect.fnUntraced(function*({ SqlSink }) {
          let sink: ReplicaSink<SqlSinkError | InvalidInput>
          if (isOfTables) {
            // Large buffers are freed only by a full collection, so those have to come sooner than in main.ts.
            setFlagsFromString("--heap-growing-percent=25")
            sink = yield* SqlSink.tables({ tables, strict: !lenient })
          } else if (columns && table !== undefined) {
            sink = yield* SqlSink.columns({ table, strict, key: key.length > 0 ? key : undefined })
          } else {
            sink = yield* SqlSink.make({ table })
          }
          const progress = yield* makeProgress
          const run = Replicator.run(url, sink, {
            follow,
            rebind,
            onEvent: (event) => Effect.zipRight(progress.onEvent(event), health.onEvent(event)),
            onStatus: (status) => Effect.zipRight(progress.onStatus(status), health.onStatus(status))
          })
          yield* follow ? run : withAllCommitted(url, client, run)
        })
      )
    }).pipe(Effect.scoped, Effect.provide(Replicator.layer(client)))
).pipe(
  Command.withDescription("Keep a table, or many, in SQLite or PostgreSQL equal to a stream.")
)
