import * as Arr from "effect/Array"
import * as Clock from "effect/Clock"
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberSet from "effect/FiberSet"
import * as Option from "effect/Option"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { RepositoryError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import {
  endOf,
  lastPageOf,
  type StoredEntity,
  type StreamRecord,
  type WriterRecord
} from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { HAS_SOURCE, hasSource } from "../streams/streamAccess.js"
import { findStream } from "../streams/streamRecords.js"
import { type Append, type AppendState, judge, type Verdict } from "./appendRules.js"
import { stageBacklog } from "./backlog.js"
import { commit, type WriterChange } from "./commit.js"
import { recover } from "./recovery.js"
import { chosenIds, stamp } from "./stampChanges.js"

/** The answer to an append, with the stream's state right after it. */
export interface Outcome {
  readonly verdict: Verdict
  readonly tail: number
  readonly closed: boolean
}

const refuseAll = (appends: ReadonlyArray<Append>, verdict: Verdict) =>
  appends.map((): Outcome => ({ verdict, tail: 0, closed: false }))

const stateAfter = (state: AppendState, { close = false, seq, writer }: Append): AppendState => ({
  contentType: state.contentType,
  lastSeq: seq ?? state.lastSeq,
  closed: close,
  closedBy: close ? writer : undefined
})

/** Judges each append as if the accepted ones before it were committed. `pending` entities come before them all. */
const judgeInTurn = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, pending: number, appends: ReadonlyArray<Append>) {
    const lastPage = lastPageOf(stream)
    const placed = (lastPage ? endOf(lastPage) : 0) + pending
    const ids = Arr.flatMap(appends, ({ changes }) => chosenIds(changes))
    const known = new Set(ids.length > 0 ? yield* store.index.findKnown(stream.id, ids) : [])
    const now = yield* Clock.currentTimeMillis

    const writers = new Map<string, WriterChange>()
    const fresh: Array<StoredEntity> = []
    const outcomes: Array<Outcome> = []
    let state: AppendState = stream

    const accept = (append: Append, lastOfWriter: WriterRecord | undefined) => {
      const after = fresh.at(-1)?.header.lastModified ?? stream.timeFloor
      for (const entity of stamp(append.changes, now, after, known)) fresh.push(entity)
      const { writer } = append
      if (writer) {
        const earlier = writers.get(writer.id)
        writers.set(writer.id, { before: earlier ? earlier.before : lastOfWriter, after: writer })
      }
      state = stateAfter(state, append)
    }

    for (const append of appends) {
      const { writer } = append
      let lastOfWriter = writer && writers.get(writer.id)?.after
      if (writer && !lastOfWriter) {
        lastOfWriter = Option.getOrUndefined(yield* store.streams.getWriter(stream.id, writer.id))
      }
      let verdict = judge(state, append, lastOfWriter)
      const isAboutToChange = pending > 0 || state !== stream
      if (verdict._tag === "Accepted" && append.precondition?.(stream, isAboutToChange) === false) {
        verdict = { _tag: "PreconditionFailed" }
      }
      if (verdict._tag === "Accepted") accept(append, lastOfWriter)
      outcomes.push({ verdict, tail: placed + fresh.length, closed: state.closed })
    }
    return { outcomes, fresh, writers: [...writers.values()], state }
  }
)

/** Judges appends to one stream and commits the accepted ones together, in its exclusive section. */
const applyAppends = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, name: string, appends: ReadonlyArray<Append>) {
    const found = yield* findStream(store, name)
    if (!found) return refuseAll(appends, { _tag: "NotFound" })
    if (hasSource(found)) return refuseAll(appends, { _tag: "Conflict", detail: HAS_SOURCE })
    const recovered = yield* recover(store, found)
    // What was published before goes first.
    const { lastBatch: { pending }, stream } = yield* stageBacklog(store, limits, recovered)
    const { fresh, outcomes, state, writers } = yield* judgeInTurn(store, stream, pending.length, appends)
    const isAnyAccepted = state !== stream
    if (isAnyAccepted || pending.length > 0) {
      const update = { closed: state.closed, closedBy: state.closedBy, lastSeq: state.lastSeq }
      yield* commit(store, limits, stream, { pending, fresh, hasMore: false, writers, update })
    }
    return outcomes
  }
)

interface Waiting {
  readonly stream: string
  readonly append: Append
  readonly answer: Deferred.Deferred<Outcome, RepositoryError>
}

/** Appends durably. The appends that arrive while one commit is under way share the next. */
export const makeAppender = Effect.fnUntraced(function*(store: Repositories, limits: PageLimitOptions) {
  const fork = yield* FiberSet.makeRuntime<never>()
  // The appends that wait for the same lock. A queue exists only while there are some.
  const queues = new Map<string, Array<Waiting>>()

  const commitAll = (batch: ReadonlyArray<Waiting>) => {
    // Names are safe as the keys of an object: each has a slash, so none is "constructor" or the like.
    const groups = Object.entries(Arr.groupBy(batch, ({ stream }) => stream))
    const closing = Arr.dedupe(batch.filter(({ append }) => append.close).map(({ stream }) => stream))
    const answerAll = (exit: Exit.Exit<Array<Array<Outcome>>, RepositoryError>) => {
      for (const [groupIndex, [, group]] of groups.entries()) {
        for (const [index, { answer }] of group.entries()) {
          Deferred.unsafeDone(answer, Exit.map(exit, (outcomes) => outcomes[groupIndex]![index]!))
        }
      }
    }
    return Effect.forEach(
      groups,
      ([name, group]) => applyAppends(store, limits, name, group.map(({ append }) => append))
    ).pipe(
      store.coordinator.exclusive(groups.map(([name]) => name), closing),
      Effect.withSpan("append.commit", { root: true, attributes: { appends: batch.length }, captureStackTrace: false }),
      Effect.onExit((exit) => Effect.sync(() => answerAll(exit))),
      Effect.exit
    )
  }

  const drain = Effect.fnUntraced(
    function*(key: string, queue: Array<Waiting>) {
      while (queue.length > 0) {
        // Requests that are already in the sockets' buffers join this commit.
        yield* yieldToEventLoop
        yield* commitAll(queue.splice(0))
      }
      queues.delete(key)
    },
    (effect, _, queue) =>
      Effect.onInterrupt(effect, () => Effect.forEach(queue, ({ answer }) => Deferred.interrupt(answer)))
  )

  return (stream: string, append: Append): Effect.Effect<Outcome, RepositoryError> =>
    Effect.flatMap(Deferred.make<Outcome, RepositoryError>(), (answer) => {
      const key = store.coordinator.singleWriter ? "" : stream
      const queue = queues.get(key)
      if (queue) queue.push({ stream, append, answer })
      else {
        const opened = [{ stream, append, answer }]
        queues.set(key, opened)
        fork(Effect.interruptible(drain(key, opened)))
      }
      return Deferred.await(answer)
    })
})
