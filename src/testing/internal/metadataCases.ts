import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { randomToken } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { newStream } from "../../log/streams/streamRecords.js"
import { ContentId, PageId, SnapshotId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { PageRecord, SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { expectResult } from "./expectResult.js"

const TIME = 1_765_000_000_123_456
/** Far enough ahead that no sweeper takes these records meanwhile. */
const DUE = 4_000_000_000_000

const freshStream = () => newStream(`contract/ü '"${randomToken()}`, { contentType: "text/plain" }, 0)

const page = (id: number): PageRecord => (
  { id: PageId(id), firstOffset: id * 10, count: 10, bytes: 99, lastModified: TIME + id * 100, boundary: `b${id}` }
)

const snapshotOf = (stream: StreamRecord): SnapshotRecord => ({
  id: SnapshotId(randomToken()),
  stream: stream.id,
  offset: 7,
  state: "Writing",
  expiresAt: DUE,
  createdAt: 5,
  contentType: "a/b",
  digest: "d",
  parts: 2,
  bytes: 3
})

const includes = <A extends { readonly id: unknown }, E>(call: Effect.Effect<ReadonlyArray<A>, E>, { id }: A) =>
  Effect.map(call, (records) => records.some((record) => record.id === id))

/** The cases for the other repositories and the coordinator. */
export const metadataCases = {
  "pages are found by number, offset and time": Effect.fnUntraced(function*({ pages }: Repositories) {
    const { id } = freshStream()
    yield* pages.save(id, [page(2), { ...page(1), count: 1 }, page(3)])
    yield* pages.save(id, [page(1)])
    yield* expectResult("get", pages.get(id, PageId(1)), Option.some(page(1)))
    yield* expectResult("findByOffset at a start", pages.findByOffset(id, 20), Option.some(page(2)))
    yield* expectResult("findByOffset at an end", pages.findByOffset(id, 29), Option.some(page(2)))
    yield* expectResult("findByOffset before all", pages.findByOffset(id, 9), Option.none())
    yield* expectResult("findByTime at a time", pages.findByTime(id, TIME + 200), Option.some(page(2)))
    yield* expectResult("findByTime after it", pages.findByTime(id, TIME + 201), Option.some(page(3)))
    yield* expectResult("another stream's", pages.findByTime(freshStream().id, 0), Option.none())
    yield* pages.remove(id, PageId(2))
    yield* pages.remove(id, PageId(2))
    yield* expectResult("get after remove", pages.get(id, PageId(2)), Option.none())
  }),

  "marks are kept, by a store that has them": Effect.fnUntraced(function*({ pages }: Repositories) {
    const { getMark, removeMarks, saveMark } = pages
    const { id } = freshStream()
    const given = [getMark, removeMarks, saveMark].filter((operation) => operation !== undefined).length
    yield* expectResult("all three operations or none", Effect.succeed(given % 3), 0)
    if (!getMark || !removeMarks || !saveMark) return
    for (const offset of [1, 2, 2, 3, 4]) yield* saveMark(id, offset, `m${offset}`)
    yield* pages.remove(id, PageId(0))
    yield* removeMarks(id, 2, 3)
    const marks = Effect.forEach([1, 2, 3, 4, 5], (offset) => getMark(id, offset))
    yield* expectResult("getMark", marks, ["m1", "none", "none", "m4", "none"])
    yield* expectResult("another stream's", getMark(freshStream().id, 1), Option.none())
  }),

  "a stream record comes back whole": Effect.fnUntraced(function*({ pages, streams }: Repositories) {
    const fresh = freshStream()
    const writer = { id: "w", epoch: 1, seq: 2 }
    const stream: StreamRecord = {
      ...fresh,
      ttlSeconds: 5,
      expiresAt: DUE,
      sweepAt: DUE,
      closedBy: writer,
      lastSeq: "s",
      timeFloor: TIME,
      newestPage: page(1),
      snapshot: {
        ...snapshotOf(fresh),
        ...pages.saveMark && { generation: "g", isSeeded: true, history: "h", fingerprint: "f" }
      },
      ...pages.saveMark && { stagedPage: page(2), trimmedMark: "m" },
      journal: { lastPage: PageId(2), appended: [ContentId("a")], writers: [{ id: "w", before: writer }, { id: "v" }] }
    }
    yield* streams.save(fresh)
    yield* streams.save(stream)
    yield* expectResult("get", streams.get(stream.name), Option.some(stream))
    yield* expectResult("list", streams.list(stream.id - 1, 1), [stream])
    yield* expectResult("list after it", includes(streams.list(stream.id, 1), stream), false)
    yield* expectResult("listDue before", includes(streams.listDue(DUE - 1, 10_000), stream), false)
    yield* expectResult("listDue at the time", includes(streams.listDue(DUE, 10_000), stream), true)
    yield* streams.remove(stream.id)
  }),

  "a deleted stream gives up its name": Effect.fnUntraced(function*({ streams }: Repositories) {
    const first = freshStream()
    const second = { ...freshStream(), name: first.name }
    yield* streams.save(first)
    yield* streams.save({ ...first, deleted: true })
    yield* expectResult("get", streams.get(first.name), Option.none())
    yield* streams.save(second)
    yield* streams.save({ ...first, deleted: true, revision: 9 })
    yield* expectResult("getById", streams.getById(first.id), Option.some({ ...first, deleted: true, revision: 9 }))
    yield* streams.remove(first.id)
    yield* expectResult("getById after remove", streams.getById(first.id), Option.none())
    yield* expectResult("the successor", streams.get(first.name), Option.some(second))
  }),

  "writers are saved, replaced and removed": Effect.fnUntraced(function*({ streams }: Repositories) {
    const { id } = freshStream()
    const writer = { id: "w", epoch: Number.MAX_SAFE_INTEGER, seq: 3 }
    yield* Effect.forEach(
      [{ ...writer, seq: 2 }, writer, { ...writer, id: "W" }],
      (each) => streams.saveWriter(id, each)
    )
    yield* streams.removeWriter(id, "W")
    yield* expectResult("getWriter", streams.getWriter(id, "w"), Option.some(writer))
    yield* expectResult("after removeWriter", streams.getWriter(id, "W"), Option.none())
    yield* streams.remove(id)
    yield* expectResult("after the stream's removal", streams.getWriter(id, "w"), Option.none())
  }),

  "snapshots keep their parts until they are removed": Effect.fnUntraced(function*({ snapshots }: Repositories) {
    const snapshot = snapshotOf(freshStream())
    const visible = { ...snapshot, state: "Visible" as const, expiresAt: undefined }
    yield* snapshots.save(snapshot)
    for (let part = 0; part < 40; part++) {
      yield* snapshots.savePart(snapshot.id, part, Uint8Array.of(0, part, 255).subarray(1))
    }
    yield* expectResult("getPart", snapshots.getPart(snapshot.id, 1), Option.some(Uint8Array.of(1, 255)))
    yield* expectResult("listDue", includes(snapshots.listDue(DUE, 10_000), snapshot), true)
    yield* snapshots.save(visible)
    yield* expectResult("listDue without an expiry", includes(snapshots.listDue(DUE, 10_000), snapshot), false)
    yield* expectResult("list", snapshots.list(snapshot.stream), [visible])
    yield* snapshots.remove(snapshot.id)
    yield* expectResult("list after remove", snapshots.list(snapshot.stream), [])
    yield* expectResult("getPart after remove", snapshots.getPart(snapshot.id, 0), Option.none())
  }),

  "exclusive sections do not overlap, and are announced": Effect.fnUntraced(
    function*({ coordinator, streams }: Repositories) {
      const stream = freshStream()
      const { name } = stream
      const events = new Set<string>()
      yield* coordinator.subscribe((event) => "stream" in event && event.stream === name && events.add(event._tag))
      yield* streams.save(stream)
      const increment = Effect.gen(function*() {
        const { revision } = Option.getOrElse(yield* streams.get(name), () => stream)
        yield* yieldToEventLoop
        yield* streams.save({ ...stream, revision: revision + 1 })
      })
      yield* Effect.replicateEffect(coordinator.exclusive([name])(increment), 5, { concurrency: 5 })
      yield* coordinator.publishing(name)(Effect.void)
      yield* expectResult("five increments", streams.get(name), Option.some({ ...stream, revision: 5 }))
      yield* expectResult("the events", Effect.succeed([...events]), ["Changed", "Published"])
    },
    Effect.scoped
  ),

  "a failed section frees its lock, and is undone if it is a transaction": Effect.fnUntraced(
    function*({ coordinator, streams }: Repositories) {
      const stream = freshStream()
      const exclusive = coordinator.exclusive([stream.name])
      yield* Effect.ignore(exclusive(Effect.zipRight(streams.save(stream), Effect.fail("stop"))))
      const expected = coordinator.transactional ? Option.none() : Option.some(stream)
      yield* expectResult("the stream", exclusive(streams.get(stream.name)), expected)
    }
  )
}
