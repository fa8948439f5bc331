import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { randomToken } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { placeBacklog } from "../../log/append/backlog.js"
import { withStream } from "../../log/append/recovery.js"
import { createStream } from "../../log/streams/streamLifecycle.js"
import { requireStream, saveStream, UNSEEDED } from "../../log/streams/streamRecords.js"
import { JSON_TYPE } from "../../model/Body.js"
import { StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { lastPageOf, type StreamRecord } from "../../storage/storedRecords.js"
import type { CaptureDefinition, CaptureSource } from "./CaptureSource.js"

/** Locked and announced like a stream whenever the list of captures changes. A real stream's name has a slash. */
export const CAPTURES = "captures"

/** Why a stream that is in good order is not served yet. */
export const BEING_READ = "the table is being read into the stream"

const changingCaptures = (store: Repositories, name: string) => store.coordinator.exclusive([CAPTURES, name], [name])

/** Whether some process holds the lease on a stream's seed. */
export const isBeingSeeded = ({ seeding }: StreamRecord, now: number): boolean => (seeding?.until ?? 0) > now

/** Whether a stream needs a seed that nobody is making. */
const isStopped = (stream: StreamRecord, now: number) => stream.seeding !== undefined && !isBeingSeeded(stream, now)

/** Installs the triggers, and makes the stream wait for a seed. A seed that is under way loses its lease. */
const reinstall = Effect.fnUntraced(
  function*(
    store: Repositories,
    source: CaptureSource,
    stream: StreamRecord,
    id: string,
    definition: CaptureDefinition
  ) {
    const installed = { ...definition, id, description: yield* source.install(id, definition) }
    const signature = yield* source.signature(installed)
    yield* source.save({ ...installed, signature: signature! })
    yield* saveStream(store, { ...stream, isCaptured: true, seeding: UNSEEDED, problem: BEING_READ })
  }
)

const conflict = (stream: StreamRecord, detail: string) =>
  new StreamError({ stream: stream.name, reason: "Conflict", detail: `${detail}; name another with --stream` })

/** Fails unless a stream that has no capture may get one. */
const checkCapturable = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord) {
  const hasContent = lastPageOf(stream) || stream.snapshot
    || Option.isSome(yield* store.index.newestUnassigned(stream.id))
  const wasCaptured = stream.snapshot?.table !== undefined
  if (hasContent && !wasCaptured) {
    return yield* conflict(stream, "the stream has other content, which a capture would replace")
  }
  if (stream.closed || stream.expiresAt !== undefined) {
    return yield* conflict(stream, "the stream is closed, or expires")
  }
})

const selectsTheSame = (a: CaptureDefinition, b: CaptureDefinition) =>
  a.where === b.where && JSON.stringify(a.columns?.toSorted()) === JSON.stringify(b.columns?.toSorted())

/** Makes a capture as defined, unless it is so already and in good order. True if the stream now needs a seed. */
export const defineCapture = (store: Repositories, source: CaptureSource, definition: CaptureDefinition) =>
  changingCaptures(store, definition.stream)(Effect.gen(function*() {
    const before = yield* source.get(definition.stream)
    let { stream } = yield* createStream(store, definition.stream, { contentType: JSON_TYPE })
    if (!before) {
      yield* checkCapturable(store, stream)
      stream = yield* placeBacklog(store, {}, stream)
    } else if (before.schema !== definition.schema || before.table !== definition.table) {
      return yield* conflict(stream, `the stream is captured from the table ${quoted(before.table)}`)
    } else if (selectsTheSame(before, definition)) {
      // Taking the pending rows also finds out whether the capture has to stop.
      stream = yield* placeBacklog(store, {}, stream)
      if (!stream.seeding) return false
    }
    yield* reinstall(store, source, stream, before?.id ?? randomToken().slice(-12), definition)
    return true
  }))

/** Installs a stopped capture again, unless someone else is seeing to it. True if the stream now needs a seed. */
export const repairCapture = (store: Repositories, source: CaptureSource, name: string) =>
  changingCaptures(store, name)(Effect.gen(function*() {
    const stream = yield* requireStream(store, name)
    const capture = yield* source.get(name)
    const now = yield* Clock.currentTimeMillis
    if (!capture || !isStopped(stream, now)) return false
    return yield* Effect.as(reinstall(store, source, stream, capture.id, capture), true)
  }))

/** Says why a stream has stopped. Its pending rows go, since the seed that it now needs will cover them. */
export const reportProblem = (store: Repositories, source: CaptureSource, name: string, problem: string) =>
  withStream(
    store,
    name,
    Effect.fnUntraced(function*(stream) {
      const capture = yield* source.get(name)
      const now = yield* Clock.currentTimeMillis
      if (!capture || !isStopped(stream, now)) return
      yield* source.discardBacklog(capture)
      yield* saveStream(store, { ...stream, seeding: UNSEEDED, problem })
    })
  )

/** Carries the last changes, and removes the triggers. The stream stays, as an ordinary one. */
export const removeCapture = (store: Repositories, source: CaptureSource, name: string) =>
  changingCaptures(store, name)(Effect.gen(function*() {
    const capture = yield* source.get(name)
    if (!capture) return
    const stream = yield* placeBacklog(store, {}, yield* requireStream(store, name))
    yield* source.remove(capture)
    const problem = stream.problem
      && "its capture was dropped while it was not equal to its table; capture it again, or delete it"
    yield* saveStream(store, { ...stream, isCaptured: undefined, problem })
  }))
