import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { Body } from "../model/Body.js"
import type { Checkpoint } from "../model/Checkpoint.js"
import type { FeedEntity, Operation } from "../model/Entity.js"
import { ContentId } from "../model/ids.js"
import type { ReplicaSink } from "../replication/ReplicaSink.js"
import { expectResult } from "./internal/expectResult.js"

/** An empty sink, and a way to see what its readers would see. */
export interface SinkUnderTest<E = never, R = never> {
  readonly sink: ReplicaSink<E, R>
  readonly records: Effect.Effect<ReadonlyMap<string, Body>, E, R>
}

/** One rule that a sink must keep. */
export interface SinkCase {
  readonly name: string
  /** Fails with an error that says what was expected, if the sink breaks the rule. */
  readonly run: <E, R>(subject: SinkUnderTest<E, R>) => Effect.Effect<void, E | Error, R>
}

const at = (count: number): Checkpoint => ({
  _tag: "Offset",
  feedId: "feed",
  count,
  contentId: `id-${count}`,
  history: "history",
  generation: "generation",
  stream: "a/b"
})
const midTransaction = (count: number): Checkpoint => ({ ...at(count), midTransaction: true })

const json = (text: string) => Body.fromUtf8(text, "application/json")
const record = (key: string, text: string) => ({ header: { key, extraHeaders: {} }, body: json(text) })

const change = (operation: Operation, key: string | undefined, text = ""): FeedEntity => ({
  header: {
    contentId: ContentId(`${operation} ${text}`),
    operation,
    lastModified: DateTime.unsafeMake(0),
    key,
    extraHeaders: {}
  },
  body: json(text),
  checkpoint: at(0)
})

interface Steps<E, R> {
  readonly sink: ReplicaSink<E, R>
  /** Starts a run and loads a snapshot with the one record `a`. */
  readonly start: Effect.Effect<void, E, R>
  readonly shows: (what: string, expected: Record<string, string>) => Effect.Effect<void, E | Error, R>
  /** Starts another run, which must find this checkpoint. */
  readonly resumesAt: (expected: Checkpoint | undefined) => Effect.Effect<void, E | Error, R>
}

const stepsOf = <E, R>({ records, sink }: SinkUnderTest<E, R>): Steps<E, R> => ({
  sink,
  start: Effect.gen(function*() {
    yield* sink.checkpoint
    yield* sink.beginSnapshot
    yield* sink.addRecords([record("a", `{"n":1}`)])
    yield* sink.commitSnapshot(at(1))
  }),
  shows: (what, expected) =>
    Effect.flatMap(records, (all) => {
      const texts = Effect.forEach(all, ([key, body]) => Effect.map(Body.toUtf8(body), (text) => [key, text] as const))
      return expectResult(what, Effect.map(texts, Object.fromEntries), expected)
    }),
  resumesAt: (expected) =>
    Effect.flatMap(
      sink.checkpoint,
      (found) => expectResult("the checkpoint", Effect.succeed(found), Option.fromNullable(expected))
    )
})

const START = { a: `{"n":1}` }

const cases: Record<string, <E, R>(steps: Steps<E, R>) => Effect.Effect<void, E | Error, R>> = {
  "a checkpoint comes back with every field": Effect.fnUntraced(function*({ resumesAt, sink, start }) {
    yield* resumesAt(undefined)
    yield* start
    yield* resumesAt(at(1))
    const onPage: Checkpoint = { _tag: "Page", page: "http://a/ü?'", contentId: '"', stream: "a/b" }
    yield* sink.applyChanges([change("PUT", "b", "2")], onPage)
    yield* resumesAt(onPage)
  }),

  "changes are applied in order": Effect.fnUntraced(function*({ resumesAt, shows, sink, start }) {
    yield* start
    yield* sink.applyChanges([
      change("PATCH", "a", `{"m":2}`),
      change("PUT", "b", "1"),
      change("DELETE", "b"),
      change("DELETE", "c"),
      change("PUT", "c", "1"),
      change("PUT", "c", "2"),
      change("PUT", "ü '\"", "3")
    ], at(8))
    yield* shows("after the batch", { a: `{"n":1,"m":2}`, c: "2", "ü '\"": "3" })
    yield* resumesAt(at(8))
  }),

  "a snapshot replaces everything at once": Effect.fnUntraced(function*({ resumesAt, shows, sink, start }) {
    yield* start
    yield* sink.beginSnapshot
    yield* sink.addRecords([record("b", "2")])
    yield* sink.addRecords([record("c", "3")])
    yield* shows("while it loads", START)
    yield* sink.commitSnapshot(at(5))
    yield* shows("after it", { b: "2", c: "3" })
    yield* resumesAt(at(5))
  }),

  "a snapshot that broke off leaves nothing": Effect.fnUntraced(function*({ resumesAt, shows, sink, start }) {
    yield* start
    yield* sink.beginSnapshot
    yield* sink.addRecords([record("lost", "2")])
    yield* resumesAt(at(1))
    yield* sink.beginSnapshot
    yield* sink.commitSnapshot(at(2))
    yield* shows("after an empty snapshot", {})
  }),

  "a batch that fails changes nothing": Effect.fnUntraced(function*({ resumesAt, shows, sink, start }) {
    yield* start
    const batch = [change("PUT", "b", "2"), change("PATCH", "a", "not JSON")]
    const isRefused = yield* Effect.isFailure(sink.applyChanges(batch, at(3)))
    yield* expectResult("a bad patch is refused", Effect.succeed(isRefused), true)
    yield* shows("after the failure", START)
    yield* resumesAt(at(1))
  }),

  "a transaction in several batches appears at once": Effect.fnUntraced(function*({ resumesAt, shows, sink, start }) {
    yield* start
    yield* sink.applyChanges([change("PATCH", "a", `{"m":2}`), change("PUT", "b", "2")], midTransaction(3))
    yield* sink.applyChanges([change("DELETE", "b"), change("PUT", "c", "3")], midTransaction(5))
    yield* shows("before its end", START)
    yield* sink.applyChanges([change("PATCH", "a", `{"k":3}`)], at(6))
    yield* shows("after its end", { a: `{"n":1,"m":2,"k":3}`, c: "3" })
    yield* resumesAt(at(6))
  }),

  "a transaction that broke off leaves nothing": Effect.fnUntraced(function*({ resumesAt, shows, sink, start }) {
    yield* start
    yield* sink.applyChanges([change("PUT", "lost", "2")], midTransaction(2))
    yield* resumesAt(at(1))
    yield* sink.applyChanges([change("PUT", "b", "2")], at(2))
    yield* shows("after a new run", { ...START, b: "2" })
    yield* sink.applyChanges([change("PUT", "lost", "2")], midTransaction(3))
    yield* Effect.zipRight(sink.beginSnapshot, sink.commitSnapshot(at(4)))
    yield* sink.applyChanges([change("PUT", "c", "3")], at(5))
    yield* shows("after a snapshot", { c: "3" })
  })
}

/** The contract of a sink that keeps an exact copy, for any test runner. Give each case a new, empty sink. */
export const sinkContract: ReadonlyArray<SinkCase> = Object.entries(cases).map(([name, check]) => ({
  name,
  run: (subject) => check(stepsOf(subject))
}))
