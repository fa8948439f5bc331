import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { awaitPosition, lacksRoute } from "../../consumer/stream/positionRequest.js"
import { type Http, makeHttp } from "../../http/internal/Http.js"
import { quoted } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import { InvalidInput } from "../../model/errors.js"
import { loadBodies } from "../../model/internal/bodyMemory.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent, ReplicaStatus } from "../../replication/ReplicatorTypes.js"
import { isBehindHead, type ReplicateOptions } from "../../replication/run/replicate.js"
import { clientFlags, optional, streamUrlArgument, toggle } from "../internal/flags.js"
import { streamAt } from "../internal/streamUrls.js"
import { print, printsToPipe } from "../internal/terminal.js"
import type { Printable } from "../internal/wholeStream.js"
import { type CheckpointFile, openCheckpointFile } from "../watch/checkpointFile.js"
import { isComplete, type OpenReload, openReload } from "../watch/openReload.js"
import { formatCheckpoint, parseCheckpoint, type WatchCheckpoint } from "../watch/watchCheckpoint.js"
import { commitLine, entityLine, RELOAD_LINE, UP_TO_DATE_LINE } from "../watch/watchLines.js"

/** Only a write shows that a pipe has been closed, so a quiet stream repeats its last line this often. */
const REPEAT_EVERY = "5 seconds"

/** Prints a stream's events. Each waits until the last has been taken, which is what bounds the memory. */
const printEvents = (
  url: string,
  { file, follow, http, start }: {
    readonly http: Http
    readonly file: CheckpointFile | undefined
    readonly follow: boolean
    readonly start: WatchCheckpoint | undefined
  }
) => {
  let hasTables = start?.hasTables ?? false
  let lastEvent: ReplicaEvent["_tag"] | undefined
  let state: ReplicaStatus["state"] = "loading"

  /** A snapshot may be old or empty, so a reload is committed only with the changes that lead from it to the present. */
  let reload: OpenReload | undefined

  const commit = Effect.fnUntraced(function*(position: Checkpoint) {
    reload = undefined
    const checkpoint = formatCheckpoint({ position, hasTables })
    yield* print(commitLine(checkpoint))
    if (file) yield* file.save(checkpoint)
  })
  const commitReload = Effect.suspend(() => reload ? commit(reload.reached) : Effect.void)

  const printEvent = Effect.fnUntraced(function*(event: ReplicaEvent) {
    lastEvent = event._tag
    if (event._tag === "UpToDate") return yield* Effect.zipRight(commitReload, print(UP_TO_DATE_LINE))
    // A stream that is behind may stay so for minutes, and what it has served must not wait for that.
    if (isBehindHead(event)) return yield* commitReload
    if (event._tag === "SnapshotStarted") {
      hasTables = event.hasTables ?? false
      return yield* print(RELOAD_LINE)
    }
    if (event._tag === "SnapshotLoaded") {
      reload = yield* openReload(http, url, event.checkpoint)
      return
    }
    const entities = yield* loadBodies<Printable>(event.entities)
    yield* print(entities.map((entity) => entityLine(entity, hasTables)).join(""))
    if (event._tag === "Records" || event.checkpoint.midTransaction) return
    if (reload) reload.reached = event.checkpoint
    if (!reload || isComplete(reload)) yield* commit(event.checkpoint)
  })
  const onStatus = (status: ReplicaStatus) =>
    Effect.sync(() => {
      state = status.state
    })
  const options: ReplicateOptions = { checkpoint: start?.position, follow, onStatus, marksBehindHead: true }
  const printAll = Effect.scoped(Stream.runForEach(Replicator.events(url, options), printEvent))
  const repeatUpToDate = Effect.when(print(UP_TO_DATE_LINE), () => lastEvent === "UpToDate" && state === "live")
  return follow && printsToPipe()
    ? Effect.raceFirst(printAll, Effect.forever(Effect.delay(repeatUpToDate, REPEAT_EVERY)))
    : printAll
}

/** `watch`. */
export const watchCommand = Command.make("watch", {
  url: streamUrlArgument,
  path: optional(Options.text("checkpoint"), "A file in which to keep the place, and from which to resume."),
  after: optional(
    Options.text("after"),
    "Resume after the commit line with this checkpoint. A reader that stores it with its copy stays exact if it dies."
  ),
  once: toggle("once", "End when up to date, instead of waiting for changes."),
  client: clientFlags
}, ({ after, client, once, path, url: given }) =>
  Effect.gen(function*() {
    if (after !== undefined && path !== undefined) {
      return yield* new InvalidInput({ detail: "--after and --checkpoint exclude each other" })
    }
    const file = path === undefined ? undefined : yield* openCheckpointFile(path)
    const url = yield* streamAt(given, client, { mustExist: true, waits: !once })
    const start = yield* parseCheckpoint(file?.text ?? after ?? "", path === undefined ? "--after" : quoted(path), url)
    const http = (yield* makeHttp(client))(url)
    if (once) {
      // This has the server place all that is committed, so that the output ends with all of that.
      yield* Effect.catchIf(awaitPosition(http, url, { follows: false }), lacksRoute, () => Effect.void)
    }
    yield* printEvents(url, { file, follow: !once, http, start })
  }).pipe(Effect.provide(Replicator.layer(client)))).pipe(
    Command.withDescription("Print a stream's records and then each change as JSON lines, for another program.")
  )
