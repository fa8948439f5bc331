// A run is entities that follow each other in a stream, stored as one record with their content compressed together.
// It has one page, or none yet. This file has its arithmetic, and runContent.ts the format of its content.
//
// Placing a run must not rewrite that content, so its times are kept beside it. Assignment moves a time only as far as
// needed to be after the one before (planPages.ts). All placed times therefore follow from the original ones and the
// first entity's new time.

import type { PageId, StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import { blockOf, idAt, isBatchId, isIdAt, placeOf } from "../../wire/entities/contentIds.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"

/** Reading one entity unpacks its whole run, and a page that ends inside one has it written again. */
const MOST_RUN_BYTES = 80 * 1024
/** A larger entity is a row of its own, beside which the row's overhead is small. */
const MOST_ENTITY_BYTES = 32 * 1024
/** About what an entity's headers take, apart from its key and its extra headers. */
const HEADER_BYTES = 16

/** A run without its content. */
export interface Run {
  readonly stream: StreamId
  readonly block: string
  /** The place of its first ID in the block. */
  readonly first: number
  readonly count: number
  readonly pageId: PageId | undefined
  /** The time of its first entity. */
  readonly time: number
  /** The times that its entities were stored with. */
  readonly originalTimes: ReadonlyArray<number>
  /** Its turn in a PostgreSQL store's backlog. */
  readonly arrival: string | null
}

/** Where an entity is to be. */
export type Place = Pick<PageAssignment, "pageId" | "lastModified">

/** The indexes from `start` up to `end`. */
export interface Span {
  readonly start: number
  readonly end: number
}

/** The time of a run's entity. */
export const timeAt = ({ originalTimes, time }: Pick<Run, "time" | "originalTimes">, index: number): number =>
  index === 0 ? time : Math.max(originalTimes[index]!, time + index)

const fitsRun = ({ body, header }: StoredEntity): boolean =>
  body.contentLength <= MOST_ENTITY_BYTES && isBatchId(header.contentId)

const sizeOf = ({ body, header: { extraHeaders, key = "" } }: StoredEntity) => {
  let size = body.contentLength + key.length + HEADER_BYTES
  for (const name in extraHeaders) size += name.length + extraHeaders[name]!.length
  return size
}

/** The longest spans of entities that could each be a run at these places. Those that fit no run are left out. */
export const spansOf = (entities: ReadonlyArray<Loaded<StoredEntity>>, places: ReadonlyArray<Place>): Array<Span> => {
  const spans: Array<Span> = []
  for (let start = 0, end = 1; start < entities.length; start = end++) {
    const head = entities[start]!
    if (!fitsRun(head)) continue
    const block = blockOf(head.header.contentId)
    const first = placeOf(head.header.contentId)
    for (let bytes = sizeOf(head); end < entities.length && bytes < MOST_RUN_BYTES; end++) {
      const next = entities[end]!
      const continues = next.body.contentLength <= MOST_ENTITY_BYTES
        && isIdAt(next.header.contentId, block, first + end - start)
        && places[end]!.pageId === places[start]!.pageId
        && places[end]!.lastModified > places[end - 1]!.lastModified
      if (!continues) break
      bytes += sizeOf(next)
    }
    spans.push({ start, end })
  }
  return spans
}

/** The run of a span from `spansOf`. */
export const runOf = (
  stream: StreamId,
  entities: ReadonlyArray<StoredEntity>,
  places: ReadonlyArray<Place>,
  { end, start }: Span
): Run => {
  const { contentId } = entities[start]!.header
  return {
    stream,
    block: blockOf(contentId),
    first: placeOf(contentId),
    count: end - start,
    pageId: places[start]!.pageId,
    time: places[start]!.lastModified,
    originalTimes: places.slice(start, end).map(({ lastModified }) => lastModified),
    arrival: null
  }
}

/** Where each of a run's entities is now. */
export const placesOf = (run: Run): Array<Place> =>
  run.originalTimes.map((_, index) => ({ pageId: run.pageId, lastModified: timeAt(run, index) }))

/** The assignments of a run's entities, whose bodies have these lengths. */
export const assignmentsOf = (run: Run, lengths: ReadonlyArray<number>): Array<PageAssignment> =>
  run.originalTimes.map((originalTime, index) => {
    const lastModified = timeAt(run, index)
    return {
      contentId: idAt(run.block, run.first + index),
      lastModified,
      originalLastModified: originalTime === lastModified ? undefined : originalTime,
      contentLength: lengths[index]!,
      pageId: run.pageId
    }
  })

/** The runs that one becomes when its entities go to these places, and those without a place are removed. */
export const piecesOf = (run: Run, places: ReadonlyArray<Place | undefined>): Array<Run> => {
  const pieces: Array<Run> = []
  for (let start = 0, end = 1; start < run.count; start = end++) {
    const head = places[start]
    if (!head) continue
    for (; end < run.count; end++) {
      const next = places[end]
      const expectedTime = Math.max(run.originalTimes[end]!, head.lastModified + end - start)
      if (next === undefined || next.pageId !== head.pageId || next.lastModified !== expectedTime) break
    }
    pieces.push({
      ...run,
      first: run.first + start,
      count: end - start,
      pageId: head.pageId,
      time: head.lastModified,
      originalTimes: run.originalTimes.slice(start, end)
    })
  }
  return pieces
}
