import { PageId } from "../../model/ids.js"
import {
  endOf,
  lastPageOf,
  type PageAssignment,
  type PageRecord,
  type StreamRecord
} from "../../storage/storedRecords.js"
import { freshMark, parseMark } from "../../wire/marks.js"
import type { PageLimitOptions } from "../LogOptions.js"

/** Whether an entity of `length` bytes has to start a new page. */
export const isFull = (page: { count: number; bytes: number }, length: number, limits: PageLimitOptions): boolean =>
  page.count > 0
  && (page.count >= (limits.maxPageEntities ?? 10_000) || page.bytes + length > (limits.maxPageBytes ?? 1_000_000))

/** The writes that give entities their places. */
export interface Plan {
  readonly assignments: ReadonlyArray<PageAssignment>
  /** The pages that stop growing, oldest first. */
  readonly sealed: ReadonlyArray<PageRecord>
  readonly newestPage: PageRecord
  readonly bytes: number
}

/**
 * Places entities, of which there is at least one, after everything in the stream and in the order given.
 *
 * Each gets a time strictly later than the one before, so that no content ID can sort it into what has been served.
 * The step is a microsecond, which keeps a burst from running ahead of the clock. `endsAtCut` says that they
 * empty the backlog, so that no transaction goes on after them. `startsPage` seals the newest page first.
 */
export const planPages = (
  stream: Pick<StreamRecord, "newestPage" | "stagedPage" | "timeFloor">,
  entities: ReadonlyArray<PageAssignment>,
  limits: PageLimitOptions,
  endsAtCut: boolean,
  startsPage = false
): Plan => {
  const emptyPage = (id: number, firstOffset: number) => (
    { id: PageId(id), firstOffset, count: 0, bytes: 0, lastModified: 0, boundary: "" }
  )
  const sealed: Array<PageRecord> = []
  let page = { ...lastPageOf(stream) ?? emptyPage(0, 0) }
  const lastCut = parseMark(page.boundary)?.cut ?? 0
  let time = stream.timeFloor
  let bytes = 0
  let hasGrown = false
  // A page that has grown gets a new boundary, because a new body could contain the old one. The boundary is also the
  // page's mark, and its `cut` is the last offset that is known to lie between two transactions.
  const marked = (cut: number) => hasGrown ? { ...page, boundary: freshMark({ end: endOf(page), cut }) } : page
  const assignments = entities.map(({ contentId, contentLength, lastModified, originalLastModified }) => {
    if (isFull(page, contentLength, limits) || (startsPage && !hasGrown && page.count > 0)) {
      sealed.push(marked(lastCut))
      page = emptyPage(page.id + 1, endOf(page))
    }
    hasGrown = true
    time = Math.max(lastModified, time + 1)
    page.count++
    page.bytes += contentLength
    page.lastModified = time
    bytes += contentLength
    return {
      contentId,
      lastModified: time,
      originalLastModified: originalLastModified ?? (time === lastModified ? undefined : lastModified),
      contentLength,
      pageId: page.id
    }
  })
  return { assignments, sealed, newestPage: marked(endsAtCut ? endOf(page) : lastCut), bytes }
}
