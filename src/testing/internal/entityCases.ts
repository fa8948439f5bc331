import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { newStream } from "../../log/streams/streamRecords.js"
import { Body } from "../../model/Body.js"
import { ContentId, PageId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { PageAssignment, StoredEntity } from "../../storage/storedRecords.js"
import { expectResult } from "./expectResult.js"

/** A time that needs all sixteen digits. */
const TIME = 1_765_000_000_123_456
const FIRST_PAGE = PageId(0)
const SECOND_PAGE = PageId(1)

const freshId = () => newStream("", { contentType: "" }, 0).id

const entity = (id: string, micros: number): StoredEntity => ({
  header: { contentId: ContentId(id), operation: "PUT", lastModified: TIME + micros, extraHeaders: {} },
  body: Body.fromUtf8(id)
})

const assignment = (id: string, micros: number, pageId?: PageId): PageAssignment => (
  { contentId: ContentId(id), lastModified: TIME + micros, contentLength: id.length, pageId }
)

const idsOf = <E>(call: Effect.Effect<ReadonlyArray<StoredEntity | PageAssignment>, E>) =>
  Effect.map(call, (items) => items.map((item) => "header" in item ? item.header.contentId : item.contentId))

const contentOf = ({ body, header }: StoredEntity) =>
  Effect.map(Body.toBytes(body), (bytes) => ({ header, bytes, type: body.contentType, length: body.contentLength }))

/** The cases for `FeedEntityRepository` and `FeedEntityIndex`. */
export const entityCases = {
  "a new entity has no page and no original time": Effect.fnUntraced(function*({ entities }: Repositories) {
    const stream = freshId()
    yield* entities.append(stream, [entity("abc", 1)])
    yield* expectResult("getUnassigned", entities.getUnassigned(stream, 10), [assignment("abc", 1)])
    yield* expectResult("get", entities.get(stream, FIRST_PAGE), [])
  }),

  "headers and bodies come back unchanged": Effect.fnUntraced(function*({ entities }: Repositories) {
    const stream = freshId()
    const stored: Array<StoredEntity> = [
      {
        header: {
          ...entity("a'\"\\,{}%", 1).header,
          operation: "PATCH",
          key: "käy/😀'\"\\",
          extraHeaders: { "x-a": 'ü "' }
        },
        body: Body.fromBytes(Uint8Array.from({ length: 256 }, (_, byte) => byte), 'image/png; a="b"')
      },
      { header: { ...entity("NULL", 2).header, operation: "DELETE", key: "" }, body: Body.fromUtf8("") }
    ]
    yield* entities.append(stream, stored)
    const pending = yield* entities.getUnassigned(stream, 10)
    yield* entities.savePageAssignments(stream, pending.map((each) => ({ ...each, pageId: FIRST_PAGE })))
    const loaded = Effect.flatMap(entities.get(stream, FIRST_PAGE), Effect.forEach(contentOf))
    yield* expectResult("get", loaded, yield* Effect.forEach(stored, contentOf))
  }),

  "lists are sorted by time, then bytewise by content ID": Effect.fnUntraced(function*({ entities }: Repositories) {
    const stream = freshId()
    const sorted = [
      ["z", 1],
      ["10", 2],
      ["9", 2],
      ["B", 2],
      ["_", 2],
      ["a", 2],
      ["a-b", 2],
      ["aa", 2],
      ["0", 3]
    ] as const
    const ids = sorted.map(([id]) => id)
    yield* entities.append(stream, sorted.toReversed().map(([id, micros]) => entity(id, micros)))
    yield* expectResult("getUnassigned", idsOf(entities.getUnassigned(stream, 100)), ids)
    yield* expectResult("the limit applies after sorting", idsOf(entities.getUnassigned(stream, 3)), ids.slice(0, 3))
    yield* entities.savePageAssignments(
      stream,
      sorted.toReversed().map(([id, micros]) => assignment(id, micros, FIRST_PAGE))
    )
    yield* expectResult("get", idsOf(entities.get(stream, FIRST_PAGE)), ids)
    yield* expectResult("getPageAssignments", idsOf(entities.getPageAssignments(stream, FIRST_PAGE)), ids)
  }),

  "an assignment changes the entity itself, and can be undone": Effect.fnUntraced(
    function*({ entities }: Repositories) {
      const stream = freshId()
      yield* entities.append(stream, [entity("a", 1), entity("b", 2), entity("c", 3)])
      const moved = { ...assignment("a", 9, SECOND_PAGE), originalLastModified: TIME + 1 }
      yield* entities.savePageAssignments(stream, [moved, assignment("b", 2, SECOND_PAGE)])
      yield* expectResult("the page", entities.getPageAssignments(stream, SECOND_PAGE), [
        assignment("b", 2, SECOND_PAGE),
        moved
      ])
      const times = Effect.map(
        entities.get(stream, SECOND_PAGE),
        (page) => page.map(({ header }) => header.lastModified)
      )
      yield* expectResult("the entities' times", times, [TIME + 2, TIME + 9])
      yield* expectResult("the rest", idsOf(entities.getUnassigned(stream, 10)), ["c"])
      yield* entities.savePageAssignments(stream, [assignment("a", 1)])
      yield* expectResult("after undoing", entities.getUnassigned(stream, 10), [assignment("a", 1), assignment("c", 3)])
    }
  ),

  "streams are kept apart": Effect.fnUntraced(function*({ entities, index }: Repositories) {
    const one = freshId()
    const other = freshId()
    yield* entities.append(one, [entity("a", 1)])
    yield* entities.append(other, [entity("a", 2)])
    yield* entities.savePageAssignments(one, [assignment("a", 1, FIRST_PAGE)])
    yield* expectResult("the other's page", entities.get(other, FIRST_PAGE), [])
    const waiting = Effect.map(index.streamsWithUnassigned, (ids) => [ids.includes(one), ids.includes(other)])
    yield* expectResult("streamsWithUnassigned", waiting, [false, true])
    yield* index.remove(one, [ContentId("a")])
    yield* expectResult("the other's entity", entities.getUnassigned(other, 10), [assignment("a", 2)])
  }),

  "concurrent appends are all kept, and never seen in part": Effect.fnUntraced(function*({ entities }: Repositories) {
    const stream = freshId()
    const all = Array.from({ length: 20 }, (_, micros) => assignment(`id-${micros}`, micros))
    yield* Effect.forEach(all, ({ contentId }, micros) =>
      Effect.gen(function*() {
        yield* entities.append(stream, [entity(contentId, micros)])
        const seen = yield* entities.getUnassigned(stream, 100)
        yield* expectResult(
          "whole records",
          Effect.succeed(seen),
          seen.map(({ lastModified }) => all[lastModified - TIME])
        )
      }), { concurrency: 5 })
    yield* expectResult("getUnassigned", entities.getUnassigned(stream, 100), all)
  }),

  "the index finds, slices and removes entities": Effect.fnUntraced(function*({ entities, index }: Repositories) {
    const stream = freshId()
    yield* expectResult("newestUnassigned of nothing", index.newestUnassigned(stream), Option.none())
    const ids = ["a", "b", "c", "d", "e"]
    yield* entities.append(stream, ids.map(entity))
    yield* entities.savePageAssignments(
      stream,
      ids.slice(0, 4).map((id, micros) => assignment(id, micros + 10, FIRST_PAGE))
    )
    yield* expectResult("newestUnassigned", index.newestUnassigned(stream), Option.some(TIME + 4))
    yield* expectResult("getRange", idsOf(index.getRange(stream, FIRST_PAGE, 1, 2)), ["b", "c"])
    yield* expectResult("getRange past the end", idsOf(index.getRange(stream, FIRST_PAGE, 4, 2)), [])
    const known = Effect.map(index.findKnown(stream, ["e", "x", "a"].map(ContentId)), (found) => found.toSorted())
    yield* expectResult("findKnown", known, ["a", "e"])
    yield* index.remove(stream, ["a", "e", "x"].map(ContentId))
    yield* expectResult("findKnown after remove", known, [])
    yield* expectResult("get after remove", idsOf(entities.get(stream, FIRST_PAGE)), ["b", "c", "d"])
  })
}
