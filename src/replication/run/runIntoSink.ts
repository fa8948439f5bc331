// A replica is a copy of a source's records, and a sink is where it is kept. The source comes as a stream of events: a
// snapshot of all records, and then the changes made since. The sink stores a checkpoint with what it has applied, so
// that a later run can go on from there.
//
// Handing each event to the sink is not enough, for two reasons. An earlier run may still be writing to the same sink,
// and both would apply the same changes. And a change may be impossible to apply, such as a patch that does not fit its
// record. Every run from the checkpoint would meet it again, so the only way past is a snapshot that was made after it.
//
// So a run first takes the sink over, which makes any earlier run fail at its next write (sinkWriter.ts). Then it goes
// from state to state:
//
//   Resume     Applies the changes after the sink's checkpoint. A run starts here if the sink has one.
//   Load       Replaces the sink's content with the latest snapshot, and applies the changes after that. A run starts
//              here if the sink has no checkpoint.
//   Recover    Resume or Load has failed. If a newer snapshot would get past the failure, or the sink asks for one
//              because its table has changed, the run goes on to LoadAgain. Otherwise it fails.
//   LoadAgain  Goes on to Load, unless that was tried too often without catching up. Then the run fails.
//   Done       Resume or Load has reached the end of the events.
//
// Trouble on the source's side, such as a lost connection or a trimmed history, is dealt with inside the stream of
// events (replicate.ts), and arrives here only once that has given up.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import { FoldError } from "../../model/errors.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import type { ReplicaEvent, ReplicaSource, ReplicationError, RunOptions } from "../ReplicatorTypes.js"
import { ReloadLimit } from "./ReloadLimit.js"
import type { ReplicateOptions } from "./replicate.js"
import { isBehindHead } from "./replicate.js"
import { internalsOf, ReloadNeeded } from "./sinkInternals.js"
import { takeOverSink } from "./sinkWriter.js"
import { WriteWatch } from "./WriteWatch.js"

/** The events of a source. Without a checkpoint in the options, they start with the latest snapshot. */
type Events = (source: ReplicaSource, options?: ReplicateOptions) => Stream.Stream<ReplicaEvent, ReplicationError>

type State<E> =
  | { readonly _tag: "Resume"; readonly checkpoint: Checkpoint }
  | { readonly _tag: "Load" }
  | { readonly _tag: "Recover"; readonly error: E }
  /** `error` is what the run fails with if it may not load again. */
  | { readonly _tag: "LoadAgain"; readonly error: E }
  | { readonly _tag: "Done" }

/** An entity's time is in whole seconds, so the change may have been made up to this much later. */
const REST_OF_SECOND_MILLIS = 999

/** Whether a snapshot may include the change that failed. That is one of `failed`, which come after `committed`. */
const isSnapshotPast = (snapshot: Checkpoint, committed: Checkpoint, failed: ReadonlyArray<FeedEntity>): boolean => {
  if (snapshot._tag === "Page") return false
  if (snapshot._tag === "Offset") {
    if (committed._tag !== "Offset") return true
    // Offsets can be compared only within one history. A snapshot of another history does not lead to that change.
    const isSameHistory = snapshot.feedId === committed.feedId
      && snapshot.generation === (committed.generation ?? FIRST_GENERATION)
    return !isSameHistory || snapshot.count > committed.count
  }
  switch (committed._tag) {
    case "Offset":
      return true
    case "Time":
      return snapshot.epochMillis > committed.epochMillis
    case "Page":
      return snapshot.epochMillis > failed[0]!.header.lastModified.epochMillis + REST_OF_SECOND_MILLIS
  }
}

/** The event that starts the latest snapshot. None of its pages is read. */
const latestSnapshot = Effect.fnUntraced(function*(events: Events, source: ReplicaSource, options: ReplicateOptions) {
  const first = Option.getOrUndefined(yield* Stream.runHead(events(source, { ...options, onlyDescribes: true })))
  return first?._tag === "SnapshotStarted" ? first : undefined
})

/** While a snapshot is not committed, so many of the events after it are kept from `onEvent`. Older ones are let go. */
const MOST_UNREPORTED_EVENTS = 20

/** Applies a source's events to a sink, as the only run that does. */
export const runIntoSink = Effect.fnUntraced(function*<E, R, E2, R2>(
  events: Events,
  source: ReplicaSource,
  sink: ReplicaSink<E, R>,
  { onEvent, ...given }: RunOptions<E2, R2> & Pick<ReplicateOptions, "contact">
): Effect.fn.Return<void, ReplicationError | E | E2, R | R2> {
  type Failure = ReplicationError | E | E2
  type Next = Effect.Effect<State<Failure>, Failure, R | R2>

  const options = { contact: { wasAnswered: false }, ...given }
  const writer = yield* takeOverSink(source, sink, options)
  const { gather, takesRecordsAtOnce, upgrade } = internalsOf(sink) ?? {}
  const writes = new WriteWatch()
  const eventOptions = {
    ...options,
    writes,
    ...takesRecordsAtOnce && { takesRecordsAtOnce },
    ...gather && { marksBehindHead: true }
  }
  const reloads = new ReloadLimit()
  /** After a failure, this is the event that was being applied. */
  let lastEvent: ReplicaEvent | undefined

  /** `onEvent` expects to find an event in the replica, so it hears of a snapshot only once that is committed. */
  const unreported: Array<ReplicaEvent> = []

  const applyEvent = Effect.fnUntraced(function*(event: ReplicaEvent) {
    // A stream that is behind may stay so for minutes, and what it has served must not wait for that.
    const isOnlyMark = isBehindHead(event)
    lastEvent = isOnlyMark ? undefined : event
    yield* writes.during(event, isOnlyMark ? writer.commitGathered : writer.write(event))
    if (event._tag === "UpToDate") reloads.noteProgress()
    if (!onEvent) return
    if (event._tag === "SnapshotStarted") unreported.length = 0
    if (!isOnlyMark) unreported.push(event)
    const keep = writer.isGathering() ? MOST_UNREPORTED_EVENTS : 0
    while (unreported.length > keep) yield* onEvent(unreported.shift()!)
  })

  const upgradeReplica = Effect.gen(function*() {
    if (!upgrade || !(yield* writer.runStep(upgrade.isNeeded))) return
    const snapshot = yield* latestSnapshot(events, source, options)
    if (snapshot) yield* writer.runStep(upgrade.describe(snapshot))
  })

  const applyEventsFrom = (checkpoint: Checkpoint | undefined): Next => {
    const applyAll = Stream.runForEach(events(source, { ...eventOptions, checkpoint }), applyEvent)
    return Effect.match(checkpoint ? Effect.zipRight(upgradeReplica, applyAll) : applyAll, {
      onSuccess: () => ({ _tag: "Done" }),
      onFailure: (error) => ({ _tag: "Recover", error })
    })
  }

  const recover = (error: Failure): Next =>
    Effect.gen(function*() {
      if (error instanceof ReloadNeeded) return { _tag: "LoadAgain", error }
      const failedEvent = lastEvent
      const committed = writer.committed()
      // A `FoldError` says that a change does not fit its record. A snapshot is no help with any other failure.
      if (error instanceof FoldError && failedEvent?._tag === "Changes" && committed) {
        const { contact, follow } = options
        const snapshot = (yield* latestSnapshot(events, source, { contact, follow }))?.position
        if (snapshot && isSnapshotPast(snapshot, committed, failedEvent.entities)) return { _tag: "LoadAgain", error }
      }
      return yield* Effect.fail(error)
    })

  const loadAgain = (error: Failure): Next => {
    if (reloads.isReached) return Effect.fail(error)
    reloads.noteLoad()
    return Effect.succeed({ _tag: "Load" })
  }

  const checkpoint = writer.committed()
  let state: State<Failure> = checkpoint ? { _tag: "Resume", checkpoint } : { _tag: "Load" }
  while (state._tag !== "Done") {
    switch (state._tag) {
      case "Resume":
        state = yield* applyEventsFrom(state.checkpoint)
        break
      case "Load":
        state = yield* applyEventsFrom(undefined)
        break
      case "Recover":
        state = yield* recover(state.error)
        break
      case "LoadAgain":
        state = yield* loadAgain(state.error)
        break
    }
  }
})
