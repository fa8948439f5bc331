import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { backoff } from "../../http/internal/clientSettings.js"
import { invalidRequest } from "../../http/internal/Http.js"
import { describe, printable } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import { FoldError } from "../../model/errors.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import type { EventOptions, ReplicaEvent, ReplicaSource, ReplicationError, RunOptions } from "../ReplicatorTypes.js"
import { checkBinding, streamNameOf, urlsOf } from "./replicaSource.js"
import { internalsOf } from "./sinkInternals.js"

type Events = (source: ReplicaSource, options?: EventOptions) => Stream.Stream<ReplicaEvent, ReplicationError>

/** Which run may write to a replica. Steps take turns, so none overlaps a takeover. */
interface Turn {
  readonly mutex: Effect.Semaphore
  owner?: object
}

/** A source that goes on publishing what cannot be folded would otherwise be loaded for ever. */
const MOST_ESCAPES_IN_A_ROW = 10

const turns = new WeakMap<object, Map<string, Turn>>()

const turnAt = <E, R>(sink: ReplicaSink<E, R>, stream: string): Turn => {
  const internals = internalsOf(sink)
  const byStream = turns.get(internals ?? sink) ?? new Map<string, Turn>()
  // A sink of the user's may be a mere handler, which several streams can share.
  const name = internals ? "" : stream
  const turn = byStream.get(name) ?? { mutex: Effect.unsafeMakeSemaphore(1) }
  turns.set(internals ?? sink, byStream.set(name, turn))
  return turn
}

const applyEvent = <E, R>(sink: ReplicaSink<E, R>, event: ReplicaEvent): Effect.Effect<void, E, R> => {
  const spanned = (entities: number) =>
    Effect.withSpan(`Replicator.${event._tag}`, { attributes: { entities }, captureStackTrace: false })
  switch (event._tag) {
    case "SnapshotStarted":
      return Effect.zipRight(internalsOf(sink)?.describe?.(event.table) ?? Effect.void, sink.beginSnapshot)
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

/** Repeats a follower's step for as long as the sink says that its failure will pass. */
const ridingOut = <E, R>(sink: ReplicaSink<E, R>) => <A>(step: Effect.Effect<A, E, R>) =>
  Effect.suspend(() => {
    let failures = 0
    const warn = (error: E) =>
      failures++ > 0 ? Effect.void : Effect.logWarning(`Retrying a write to the replica: ${printable(describe(error))}`)
    return Effect.retry(step, {
      schedule: Schedule.tapInput(backoff, warn),
      while: (error) => !!sink.isTransient?.(error)
    })
  })

/** Whether the latest snapshot lies past a position or a time, and so may cover an entity that cannot be folded. */
const hasSnapshotPast = (events: Events, source: ReplicaSource, reached: Checkpoint | number) =>
  Effect.map(Stream.runHead(events(source)), (first) => {
    const event = Option.getOrUndefined(first)
    const at = event?._tag === "SnapshotStarted" ? event.position : undefined
    if (at?._tag === "Offset") {
      return typeof reached === "number" || reached._tag !== "Offset" || at.count > reached.count
        || at.feedId !== reached.feedId || at.generation !== (reached.generation ?? FIRST_GENERATION)
    }
    const time = typeof reached === "number" ? reached + 999 : reached._tag === "Time" ? reached.epochMillis : -Infinity
    return at?._tag === "Time" && at.epochMillis > time
  })

/** Applies a source's events to a sink, as the only run that does. */
export const runIntoSink = Effect.fnUntraced(function*<E, R, E2, R2>(
  events: Events,
  source: ReplicaSource,
  sink: ReplicaSink<E, R>,
  { onEvent, ...options }: RunOptions<E2, R2>
): Effect.fn.Return<void, ReplicationError | E | E2, R | R2> {
  const stream = streamNameOf(source)
  const internals = internalsOf(sink)
  const turn = turnAt(sink, stream)
  const me = {}
  const patiently = options.follow && sink.isTransient ? ridingOut(sink) : <A>(step: Effect.Effect<A, E, R>) => step
  const inTurn = <A>(step: Effect.Effect<A, E, R>) =>
    turn.mutex.withPermits(1)(Effect.suspend((): Effect.Effect<A, E | ReplicationError, R> =>
      turn.owner === me
        ? patiently(step)
        : Effect.fail(invalidRequest(urlsOf(source).feed, "the replica has been taken over by another run"))
    ))

  // A run that is refused must not stop the rightful one, so it looks before it takes over.
  const mayTakeOver = (found: Option.Option<Checkpoint>) =>
    options.rebind ? Effect.void : checkBinding(source, Option.getOrUndefined(found))
  let stored = yield* turn.mutex.withPermits(1)(Effect.gen(function*() {
    if (internals) yield* Effect.tap(patiently(internals.peek), mayTakeOver)
    const found = yield* Effect.tap(patiently(sink.checkpoint), mayTakeOver)
    turn.owner = me
    return Option.getOrUndefined(found)
  }))

  let escapes = 0
  const take = Effect.fnUntraced(function*(event: ReplicaEvent) {
    yield* inTurn(Effect.suspend(() => applyEvent(sink, event)))
    if ("checkpoint" in event && !event.checkpoint.midTransaction) stored = event.checkpoint
    if (event._tag === "UpToDate" && internals && stored && stored.stream !== stream) {
      yield* inTurn(internals.restate(stored = { ...stored, stream }))
    }
    if (event._tag === "UpToDate") escapes = 0
    if (onEvent) yield* onEvent(event)
  })

  let failedOn: ReplicaEvent | undefined
  const runFrom = (checkpoint: Checkpoint | undefined): Effect.Effect<void, ReplicationError | E | E2, R | R2> =>
    Stream.runForEach(events(source, { ...options, checkpoint }), (event) => take(failedOn = event)).pipe(
      Effect.catchAll((error) => {
        if (!(error instanceof FoldError) || failedOn?._tag !== "Changes" || !stored) return Effect.fail(error)
        const reached = stored._tag === "Page" ? failedOn.entities[0]!.header.lastModified.epochMillis : stored
        return Effect.flatMap(
          hasSnapshotPast(events, source, reached),
          (isPast) => isPast && ++escapes <= MOST_ESCAPES_IN_A_ROW ? runFrom(undefined) : Effect.fail(error)
        )
      })
    )
  yield* runFrom(stored)
})
