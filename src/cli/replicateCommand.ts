import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Schedule from "effect/Schedule"
import type { ReplicaEvent } from "../replication/replicate.js"
import { Replicator } from "../replication/Replicator.js"
import { clientFlags, streamUrl, toggle } from "./flags.js"
import { formatCount, showStatus } from "./terminal.js"

/** The rate is taken over about this long. */
const RATE_WINDOW_MILLIS = 3000

/** Shows progress, rate and lag until the scope closes, and gives the function that feeds it. */
const makeProgress = Effect.gen(function*() {
  let phase = "connecting", records = 0, changes = 0
  let newest: number | "now" | undefined
  const samples: Array<{ readonly time: number; readonly total: number }> = []
  const show = Effect.flatMap(Clock.currentTimeMillis, (time) => {
    const total = records + changes
    samples.push({ time, total })
    while (time - samples[0]!.time > RATE_WINDOW_MILLIS) samples.shift()
    const rate = (total - samples[0]!.total) * 1000 / Math.max(1, time - samples[0]!.time)
    const lag = newest === undefined
      ? ""
      : `, lag ${newest === "now" ? 0 : formatCount(Math.max(0, time - newest) / 1000)} s`
    return showStatus(
      `${phase}: ${formatCount(records)} records, ${formatCount(changes)} changes, ${formatCount(rate)}/s${lag}`
    )
  })
  yield* Effect.addFinalizer(() => show)
  yield* Effect.forkScoped(Effect.repeat(show, Schedule.spaced("250 millis")))
  return (event: ReplicaEvent) =>
    Effect.sync(() => {
      if (event._tag === "SnapshotStarted") [phase, records] = ["loading the snapshot", 0]
      else if (event._tag === "Records") records += event.entities.length
      else if (event._tag === "UpToDate") [phase, newest] = ["up to date", "now"]
      else phase = "catching up"
      if (event._tag !== "Changes") return
      changes += event.entities.length
      newest = event.entities.at(-1)?.header.lastModified.epochMillis
    })
})

/** `replicate`. */
export const replicateCommand = Command.make("replicate", {
  url: streamUrl,
  into: Options.text("into").pipe(Options.withDescription("Required: the SQLite file. It is created if need be.")),
  follow: toggle("follow", "Keep the copy up to date until the stream is closed."),
  client: clientFlags
}, ({ client, follow, into, url }) =>
  Effect.gen(function*() {
    // Loaded here, so that the other commands start without the driver.
    const [{ SqlSink }, { sqliteClientLayer }] = yield* Effect.promise(() =>
      Promise.all([import("../replication/SqlSink.js"), import("../storage/sql/SqliteStore.js")])
    )
    yield* Effect.gen(function*() {
      yield* Replicator.run(url, yield* SqlSink.make(), { follow, onEvent: yield* makeProgress })
    }).pipe(Effect.scoped, Effect.provide([Replicator.layer(client), sqliteClientLayer(into)]))
  })).pipe(Command.withDescription("Keep the SQLite table replica(key, content_type, body) equal to a stream."))
