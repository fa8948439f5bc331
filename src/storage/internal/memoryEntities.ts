import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { copyBytes } from "../../internal/bytes.js"
import type { Body } from "../../model/Body.js"
import type { ContentId, PageId, StreamId } from "../../model/ids.js"
import { MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
import type { Repositories } from "./storeServices.js"

interface Row {
  readonly entity: StoredEntity
  assignment: PageAssignment
}

/** The rows of one page, or of none, sorted when they are first read after a change. */
class PageRows {
  readonly rows = new Set<Row>()
  private ordered: Array<Row> | undefined = []

  add(row: Row): void {
    this.rows.add(row)
    const last = this.ordered?.at(-1)
    if (last === undefined || compareRows(last, row) < 0) this.ordered?.push(row)
    else this.ordered = undefined
  }

  delete(row: Row): void {
    this.rows.delete(row)
    this.ordered = undefined
  }

  sorted(): ReadonlyArray<Row> {
    this.ordered ??= [...this.rows].toSorted(compareRows)
    return this.ordered
  }
}

// Content IDs are ASCII, so comparing them as strings is comparing their bytes.
const compareRows = ({ assignment: a }: Row, { assignment: b }: Row) =>
  a.lastModified - b.lastModified || (a.contentId < b.contentId ? -1 : 1)

const entityOf = ({ assignment: { lastModified }, entity }: Row): StoredEntity =>
  lastModified === entity.header.lastModified ? entity : { ...entity, header: { ...entity.header, lastModified } }

// A body may be a small view of a large request, which it must not keep alive.
const detached = (body: Body) =>
  body instanceof MemoryBody ? wrapBytes(copyBytes(body.pieces()), body.contentType) : body

class Feed {
  readonly rows = new Map<ContentId, Row>()
  readonly pages = new Map<PageId | undefined, PageRows>()

  addToPage(row: Row): void {
    const page = this.pages.get(row.assignment.pageId) ?? new PageRows()
    this.pages.set(row.assignment.pageId, page)
    page.add(row)
  }

  removeFromPage(row: Row): void {
    const page = this.pages.get(row.assignment.pageId)!
    page.delete(row)
    if (page.rows.size === 0) this.pages.delete(row.assignment.pageId)
  }
}

/** The entity repository and its index, in memory. */
export const makeMemoryEntities = (): Pick<Repositories, "entities" | "index"> => {
  const feeds = new Map<StreamId, Feed>()
  const rowsOf = (stream: StreamId, page?: PageId) => feeds.get(stream)?.pages.get(page)?.sorted() ?? []
  return {
    entities: {
      append: (stream, entities) =>
        Effect.sync(() => {
          const feed = feeds.get(stream) ?? new Feed()
          feeds.set(stream, feed)
          for (const { body, header } of entities) {
            const { contentId, lastModified } = header
            if (feed.rows.has(contentId)) continue
            const assignment = { contentId, lastModified, contentLength: body.contentLength }
            const row = { entity: { header, body: detached(body) }, assignment }
            feed.rows.set(contentId, row)
            feed.addToPage(row)
          }
        }),
      get: (stream, page) => Effect.sync(() => rowsOf(stream, page).map(entityOf)),
      getUnassigned: (stream, limit) => Effect.sync(() => rowsOf(stream).slice(0, limit).map((row) => row.assignment)),
      getPageAssignments: (stream, page) => Effect.sync(() => rowsOf(stream, page).map((row) => row.assignment)),
      savePageAssignments: (stream, assignments) =>
        Effect.sync(() => {
          const feed = feeds.get(stream)
          for (const assignment of assignments) {
            const row = feed?.rows.get(assignment.contentId)
            if (!feed || !row) continue
            feed.removeFromPage(row)
            row.assignment = assignment
            feed.addToPage(row)
          }
        })
    },
    index: {
      getRange: (stream, page, skip, count) =>
        Effect.sync(() => rowsOf(stream, page).slice(skip, skip + count).map(entityOf)),
      findKnown: (stream, ids) => Effect.sync(() => ids.filter((id) => feeds.get(stream)?.rows.has(id))),
      newestUnassigned: (stream) =>
        Effect.sync(() => Option.fromNullable(rowsOf(stream).at(-1)?.assignment.lastModified)),
      streamsWithUnassigned: Effect.sync(() =>
        [...feeds].filter(([, feed]) => feed.pages.has(undefined)).map(([stream]) => stream)
      ),
      remove: (stream, ids) =>
        Effect.sync(() => {
          const feed = feeds.get(stream)
          if (!feed) return
          for (const id of ids) {
            const row = feed.rows.get(id)
            if (row) feed.removeFromPage(row)
            feed.rows.delete(id)
          }
          if (feed.rows.size === 0) feeds.delete(stream)
        })
    }
  }
}
