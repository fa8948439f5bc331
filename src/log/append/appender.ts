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
import { endOf, lastPageOf, type StoredEntity, type WriterRecord } from "../../storage/storedRecords.js"
import type { PageLimitOptions } from "../LogOptions.js"
import { findStream, IS_CAPTURED } from "../streams/streamRecords.js"
import { type Append, type AppendState, judge, type Verdict } from "./appendRules.js"
import { commit, recover, stageBacklog } from "./commit.js"
import { chosenIds, stamp } from "./stampChanges.js"

/** The answer to an append, with the stream's state right after it. */
export interface Outcome {
  readonly verdict: Verdict
  readonly tail: number
  readonly closed: boolean
}

/** Judges appends to one stream in turn and commits the accepted ones together, in its exclusive section. */
const applyAppends = Effect.fnUntraced(
  function*(store: Repositories, limits: PageLimitOptions, name: string, appends: ReadonlyArray<Append>) {
    const found = yield* findStream(store, name)
    if (!found) return appends.map((): Outcome => ({ verdict: { _tag: "NotFound" }, tail: 0, closed: false }))
    if (found.isCaptured) {
      return appends.map((): Outcome => ({
        verdict: { _tag: "Conflict", detail: IS_CAPTURED },
        tail: 0,
        closed: false
      }))
    }
    // What was published before goes first.
    const { pending, stream } = yield* stageBacklog(store, limits, yield* recover(store, found))
    const lastPage = lastPageOf(stream)
    const placed = (lastPage ? endOf(lastPage) : 0) + pending.length
    const ids = Arr.flatMap(appends, ({ changes }) => chosenIds(changes))
    const known = new Set(ids.length > 0 ? yield* store.index.findKnown(stream.id, ids) : [])
    const now = yield* Clock.currentTimeMillis

    const writers = new Map<string, { before: WriterRecord | undefined; after: WriterRecord }>()
    const fresh: Array<StoredEntity> = []
    const outcomes: Array<Outcome> = []
    let state: AppendState = stream
    for (const append of appends) {
      const { writer } = append
      const earlier = writer && writers.get(writer.id)
      const last = writer
        && (earlier?.after ?? Option.getOrUndefined(yield* store.streams.getWriter(stream.id, writer.id)))
      const judged = judge(state, append, last)
      const isAboutToChange = pending.length > 0 || state !== stream
      const verdict: Verdict = judged._tag === "Accepted" && append.precondition?.(stream, isAboutToChange) === false
        ? { _tag: "PreconditionFailed" }
        : judged
      if (verdict._tag === "Accepted") {
        const after = fresh.at(-1)?.header.lastModified ?? stream.timeFloor
        for (const entity of stamp(append.changes, now, after, known)) fresh.push(entity)
        if (writer) writers.set(writer.id, { before: earlier ? earlier.before : last, after: writer })
        const closed = append.close ?? false
        state = {
          contentType: state.contentType,
          lastSeq: append.seq ?? state.lastSeq,
          closed,
          closedBy: closed ? writer : undefined
        }
      }
      outcomes.push({ verdict, tail: placed + fresh.length, closed: state.closed })
    }
    if (state !== stream || pending.length > 0) {
      const update = { closed: state.closed, closedBy: state.closedBy, lastSeq: state.lastSeq }
      yield* commit(store, limits, stream, { pending, fresh, writers: [...writers.values()], update })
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
  // A lane is the appends that wait for the same lock. It exists only while there are some.
  const lanes = new Map<string, Array<Waiting>>()

  const commitAll = (batch: ReadonlyArray<Waiting>) => {
    // Names have a slash, so none is a property that every object has.
    const groups = Object.entries(Arr.groupBy(batch, ({ stream }) => stream))
    const closing = Arr.dedupe(batch.filter(({ append }) => append.close).map(({ stream }) => stream))
    return Effect.forEach(
      groups,
      ([name, group]) => applyAppends(store, limits, name, group.map(({ append }) => append))
    ).pipe(
      store.coordinator.exclusive(groups.map(([name]) => name), closing),
      Effect.withSpan("append.commit", { root: true, attributes: { appends: batch.length }, captureStackTrace: false }),
      Effect.onExit((exit) =>
        Effect.sync(() =>
          groups.forEach(([, group], g) =>
            group.forEach(({ answer }, index) => Deferred.unsafeDone(answer, Exit.map(exit, (all) => all[g]![index]!)))
          )
        )
      ),
      Effect.exit
    )
  }

  const drain = Effect.fnUntraced(
    function*(key: string, lane: Array<Waiting>) {
      while (lane.length > 0) {
        // Requests that are already in the sockets' buffers join this commit.
        yield* yieldToEventLoop
        yield* commitAll(lane.splice(0))
      }
      lanes.delete(key)
    },
    (effect, _, lane) =>
      Effect.onInterrupt(effect, () => Effect.forEach(lane, ({ answer }) => Deferred.interrupt(answer)))
  )

  return (stream: string, append: Append): Effect.Effect<Outcome, RepositoryError> =>
    Effect.flatMap(Deferred.make<Outcome, RepositoryError>(), (answer) => {
      const key = store.coordinator.singleWriter ? "" : stream
      const lane = lanes.get(key)
      if (lane) lane.push({ stream, append, answer })
      else {
        const opened = [{ stream, append, answer }]
        lanes.set(key, opened)
        fork(Effect.interruptible(drain(key, opened)))
      }
      return Deferred.await(answer)
    })
})
