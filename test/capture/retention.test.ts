import { expect } from "@effect/vitest"
import { Compaction, ReplicaSink } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import { withStream } from "../../src/log/append/recovery.js"
import { limitHistory } from "../../src/log/cleanup/historyLimit.js"
import { requireStream, saveStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { clockAt, eventually } from "../support/data.js"
import { catchUp } from "../support/replicas.js"
import { capture, KINDS, recordsOf, type Run, settled, STREAM, testOn } from "./captured.js"
import { startNode, updateCapture } from "./upkeep.js"

const HOUR = 3_600_000
const SMALL_PAGES = { maxPageEntities: 2 }
const stream = (name = "a/b") => Effect.flatMap(repositories, (store) => requireStream(store, name))

const create = (run: Run) => run("CREATE TABLE t (id INTEGER PRIMARY KEY)")
const insert = (run: Run, from: number, count: number) => {
  const rows = Array.from({ length: count }, (_, index) => `(${from + index})`)
  return Effect.zipRight(run(`INSERT INTO t VALUES ${rows.join(", ")}`), settled())
}

/** Limits the history to a day, as a server would at a later time. */
const limitAt = (time: number) =>
  Effect.flatMap(repositories, (store) => limitHistory(store, {}, "a/b", 24 * HOUR)).pipe(
    Effect.withClock(clockAt(() => time)),
    Effect.zipRight(stream())
  )

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "servers free the old pages of a capture that has been given a limit, and of no other",
    (run) =>
      Effect.gen(function*() {
        yield* create(run)
        yield* capture("t")
        yield* capture("t", { stream: "a/all" })
        const lines: Array<string> = []
        yield* startNode(lines, SMALL_PAGES)
        const follower = yield* ReplicaSink.memory()
        yield* insert(run, 0, 7)
        yield* catchUp(follower, STREAM)
        yield* capture("t", { retain: "200 millis" })
        yield* eventually(Effect.map(stream(), ({ firstStoredPage }) => firstStoredPage === 3))
        expect(yield* stream()).toMatchObject({ retainedOffset: 6, snapshot: { offset: 7 } })
        expect(yield* stream("a/all")).toMatchObject({ retainedOffset: 0, snapshot: { offset: 0 } })
        yield* insert(run, 7, 1)
        expect((yield* catchUp(follower, STREAM)).records).toEqual(yield* recordsOf())
        expect(Object.keys(yield* recordsOf())).toHaveLength(8)
        expect(lines.filter((line) => /failed/.test(line))).toEqual([])
      }),
    SMALL_PAGES
  )

  test(
    "only what is older than the limit goes, after the old snapshot's grace, and one snapshot serves for long",
    (run) =>
      Effect.gen(function*() {
        yield* create(run)
        yield* capture("t")
        yield* insert(run, 0, 4)
        yield* Effect.sleep(5)
        const between = Date.now()
        yield* insert(run, 4, 5)
        expect(yield* limitAt(between + 23 * HOUR)).toMatchObject({ retainedOffset: 0, snapshot: { offset: 0 } })
        // Compacting at this time shows that the trim waits for the grace, which is an hour.
        const compacted = yield* limitAt(between + 24 * HOUR)
        expect(compacted).toMatchObject({ retainedOffset: 0, snapshot: { offset: 9 } })
        expect((yield* limitAt(between + 24.9 * HOUR)).retainedOffset).toBe(0)
        expect(yield* limitAt(between + 25.1 * HOUR)).toMatchObject({ retainedOffset: 8, snapshot: compacted.snapshot })
      }),
    SMALL_PAGES
  )

  test("a trim stops at the first page with a change inside the limit", (run) =>
    Effect.gen(function*() {
      yield* create(run)
      yield* capture("t")
      yield* insert(run, 0, 5)
      yield* Effect.sleep(5)
      const between = Date.now()
      yield* insert(run, 5, 4)
      yield* Compaction.run("a/b")
      expect((yield* limitAt(between + 24 * HOUR)).retainedOffset).toBe(4)
    }), SMALL_PAGES)
}

const test = testOn("SQLite")

test("a scheduled trim leaves the retained time alone", (run) =>
  Effect.gen(function*() {
    yield* create(run)
    yield* capture("t", { retain: "1 hour" })
    yield* capture("t", { stream: "a/all" })
    yield* insert(run, 0, 7)
    const schedule = Schedule.spaced(10)
    yield* Layer.build(Compaction.layer({ schedule, trim: true, snapshotGrace: 0, streams: ["a/b", "a/all"] }))
    yield* eventually(Effect.map(stream("a/all"), ({ retainedOffset }) => retainedOffset === 7))
    yield* insert(run, 7, 1)
    yield* eventually(Effect.map(stream(), ({ snapshot }) => snapshot?.offset === 8))
    expect((yield* stream()).retainedOffset).toBe(0)
  }), SMALL_PAGES)

test("a large snapshot is not written again for a few changes", (run) =>
  Effect.gen(function*() {
    yield* create(run)
    yield* capture("t")
    yield* insert(run, 0, 7)
    const store = yield* repositories
    yield* withStream(store, "a/b", (now) => saveStream(store, { ...now, snapshot: { ...now.snapshot!, bytes: 1e9 } }))
    expect((yield* limitAt(Date.now() + 48 * HOUR)).snapshot?.offset).toBe(0)
  }), SMALL_PAGES)

test("a stream is not trimmed while an audit holds its lease", (run) =>
  Effect.gen(function*() {
    yield* create(run)
    yield* capture("t", { retain: "200 millis" })
    yield* updateCapture({ upkeepUntil: Date.now() + HOUR })
    yield* capture("t", { stream: "a/free", retain: "200 millis" })
    yield* insert(run, 0, 7)
    yield* eventually(Effect.map(stream("a/free"), ({ retainedOffset }) => retainedOffset > 0))
    expect((yield* stream()).snapshot?.offset).toBe(0)
    yield* updateCapture({ upkeepUntil: undefined })
    yield* eventually(Effect.map(stream(), ({ retainedOffset }) => retainedOffset > 0))
  }), SMALL_PAGES)
