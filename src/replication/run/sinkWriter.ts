import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import { backoff } from "../../http/internal/clientSettings.js"
import { invalidRequest } from "../../http/internal/Http.js"
import { describe, printable } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { HttpError } from "../../model/errors.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import type { EventOptions, ReplicaEvent, ReplicaSource } from "../ReplicatorTypes.js"
import { checkBinding, streamNameOf, urlsOf } from "./replicaSource.js"
import { describeTakeover, guardOfUserSink } from "./RunGuard.js"
import { internalsOf } from "./sinkInternals.js"

/** One run's access to a sink. It works until a later run takes the sink over. */
export interface SinkWriter<E, R> {
  /** The checkpoint of the last snapshot or transaction that the sink has taken whole. */
  readonly committed: () => Checkpoint | undefined
  /** Hands the sink one event. */
  readonly write: (event: ReplicaEvent) => Effect.Effect<void, E | HttpError, R>
  /** Commits a snapshot that was waiting for the head of the feed, if there is one. */
  readonly commitGathered: Effect.Effect<void, E | HttpError, R>
  /** Whether a snapshot has arrived whole, and waits for the changes after it before it is committed. */
  readonly isGathering: () => boolean
  /** Runs one more step of the sink's, as `write` runs the others. */
  readonly runStep: <A>(step: Effect.Effect<A, E, R>) => Effect.Effect<A, E | HttpError, R>
}

const applyEvent = <E, R>(sink: ReplicaSink<E, R>, event: ReplicaEvent): Effect.Effect<void, E, R> => {
  const spanned = (entities: number) =>
    Effect.withSpan(`Replicator.${event._tag}`, { attributes: { entities }, captureStackTrace: false })
  switch (event._tag) {
    case "SnapshotStarted": {
      const describeTable = internalsOf(sink)?.describe?.(event) ?? Effect.void
      return Effect.zipRight(describeTable, sink.beginSnapshot)
    }
    case "Records":
      return sink.addRecords(event.entities).pipe(spanned(event.entities.length))
    case "SnapshotLoaded":
      return sink.commitSnapshot(event.checkpoint).pipe(spanned(0))
    case "Changes":
      return sink.applyChanges(event.entities, event.checkpoint).pipe(spanned(event.entities.length))
    case "UpToDate":
      return Effect.void
  }
}

/** Repeats a step for as long as the sink says that its failure will pass. Only the first failure is logged. */
const retryWhileTransient = <A, E, R>(sink: ReplicaSink<E, R>, step: Effect.Effect<A, E, R>) =>
  Effect.suspend(() => {
    let hasWarned = false
    const isTransient = (error: E) => Boolean(sink.isTransient?.(error))
    const warnOnce = (error: E) => {
      // A schedule also sees the error that ends it.
      if (hasWarned || !isTransient(error)) return Effect.void
      hasWarned = true
      return Effect.logWarning(`Retrying a write to the replica: ${printable(describe(error))}`)
    }
    return Effect.retry(step, {
      schedule: Schedule.tapInput(backoff, warnOnce),
      while: isTransient
    })
  })

/** Makes the caller the only run that writes to a sink. It fails if the sink holds a copy of another stream. */
export const takeOverSink = Effect.fnUntraced(function*<E, R>(
  source: ReplicaSource,
  sink: ReplicaSink<E, R>,
  { follow, rebind }: Pick<EventOptions, "follow" | "rebind">
): Effect.fn.Return<SinkWriter<E, R>, E | HttpError, R> {
  const stream = streamNameOf(source)
  const internals = internalsOf(sink)
  const guard = internals?.guard ?? guardOfUserSink(sink, stream)
  const thisRun = Symbol("run")
  const takenOver = () => invalidRequest(urlsOf(source).feed, describeTakeover())

  const withRetries = <A>(step: Effect.Effect<A, E, R>) =>
    follow && sink.isTransient ? retryWhileTransient(sink, step) : step
  const runStep = <A>(step: Effect.Effect<A, E, R>) => guard.ifOwner(thisRun, withRetries(step), takenOver)

  const readAndCheck = Effect.fnUntraced(function*(read: ReplicaSink<E, R>["checkpoint"]) {
    const checkpoint = Option.getOrUndefined(yield* withRetries(read))
    if (!rebind) yield* checkBinding(source, checkpoint)
    return checkpoint
  })
  const readCheckpoint = Effect.gen(function*() {
    if (internals?.bind) yield* withRetries(internals.bind(stream, rebind === true))
    // Reading `sink.checkpoint` already disturbs a run under way, which a run with the wrong stream must not do.
    if (internals) yield* readAndCheck(internals.peek)
    return yield* readAndCheck(sink.checkpoint)
  })
  let committed = yield* guard.takeOver(thisRun, readCheckpoint)

  /** A checkpoint may have an old name of the stream, or none. With no change to apply, nothing else would mend that. */
  const storeStreamName = Effect.suspend(() => {
    if (!internals || !committed || committed.stream === stream) return Effect.void
    committed = { ...committed, stream }
    return runStep(internals.restate(committed))
  })

  const commit = Effect.fnUntraced(function*(event: ReplicaEvent) {
    yield* runStep(Effect.suspend(() => applyEvent(sink, event)))
    if ("checkpoint" in event && !event.checkpoint.midTransaction) committed = event.checkpoint
  })

  /** Where a snapshot that is not committed yet stands, with the changes that have been folded into it. */
  let gathered: Checkpoint | undefined
  const gather = internals?.gather

  const commitGathered = Effect.gen(function*() {
    if (gathered) yield* commit({ _tag: "SnapshotLoaded", checkpoint: gathered })
    gathered = undefined
  })

  const write = Effect.fnUntraced(function*(event: ReplicaEvent) {
    if (event._tag === "SnapshotStarted") gathered = undefined
    if (event._tag === "SnapshotLoaded" && gather?.isWanted()) {
      gathered = event.checkpoint
    } else if (event._tag === "Changes" && gather && gathered) {
      yield* runStep(gather.fold(event.entities))
      gathered = event.checkpoint
    } else if (event._tag === "UpToDate") {
      yield* commitGathered
      yield* commit(event)
      yield* storeStreamName
    } else {
      yield* commit(event)
    }
  })

  return {
    committed: () => gathered ?? committed,
    write,
    commitGathered,
    isGathering: () => gathered !== undefined,
    runStep
  }
})
