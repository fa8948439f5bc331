// Writes to runs (runs/Run.ts). The repository's contract speaks of single entities, so a write may cover a part of a
// run, as when a page fills up in its middle. That run is cut into pieces, and only then is its content written again.

import * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { ContentId, StreamId } from "../../model/ids.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import { blocksOf, FEWEST_IN_RUN, placeOf } from "../../wire/entities/contentIds.js"
import { piecesOf, type Place, placesOf, type Run, runOf, spansOf } from "../runs/Run.js"
import { packRun, unpackRun } from "../runs/runContent.js"
import type { PageAssignment, StoredEntity } from "../storedRecords.js"
import type { NewRun, RunTable } from "./runTable.js"

/** As many as Node has threads for compression. */
const PACKED_AT_A_TIME = 4

type Entities = ReadonlyArray<Loaded<StoredEntity>>

/** New entities of one stream, with their bodies at hand, and the place of each. */
export interface LoadedBatch {
  readonly stream: StreamId
  readonly entities: Entities
  readonly places: ReadonlyArray<PageAssignment>
}

const lengthsOf = (entities: Entities) => entities.map(({ body }) => body.contentLength)

/** The content of a run for each of these parts. */
const contentsOf = (table: RunTable, parts: ReadonlyArray<Entities>) => {
  const isInPlace = table.packsInPlace(parts.reduce((sum, { length }) => sum + length, 0))
  return Effect.forEach(parts, (part) => packRun(part, isInPlace), { concurrency: isInPlace ? 1 : PACKED_AT_A_TIME })
}

const packAll = (table: RunTable, runs: ReadonlyArray<{ readonly run: Run; readonly entities: Entities }>) =>
  Effect.map(
    contentsOf(table, runs.map(({ entities }) => entities)),
    (contents) =>
      runs.map(({ entities, run }, index): NewRun => ({ run, content: contents[index]!, lengths: lengthsOf(entities) }))
  )

/** Stores as runs what is worth it, and gives the rest of each batch. */
export const storePlaced = Effect.fnUntraced(function*(table: RunTable, batches: ReadonlyArray<LoadedBatch>) {
  const runs: Array<{ run: Run; entities: Entities }> = []
  const rest = batches.map((batch): LoadedBatch => {
    const { entities, places, stream } = batch
    if (entities.length < FEWEST_IN_RUN) return batch
    const isInRun = new Uint8Array(entities.length)
    for (const span of spansOf(entities, places)) {
      if (span.end - span.start < FEWEST_IN_RUN) continue
      runs.push({ run: runOf(stream, entities, places, span), entities: entities.slice(span.start, span.end) })
      isInRun.fill(1, span.start, span.end)
    }
    const isLeft = (_: unknown, index: number) => isInRun[index] === 0
    return { stream, entities: entities.filter(isLeft), places: places.filter(isLeft) }
  })
  if (runs.length > 0) yield* table.insertPlaced(yield* packAll(table, runs))
  return rest
})

/**
 * Compresses published entities, and gives the write that stores them. A batch goes into runs whole or not at all, which
 * keeps its order in the backlog.
 */
export const preparePublished = Effect.fnUntraced(function*(table: RunTable, entities: Entities) {
  if (entities.length < FEWEST_IN_RUN) return undefined
  const places = entities.map(({ header }): Place => ({ lastModified: header.lastModified }))
  const spans = spansOf(entities, places)
  if (spans.reduce((sum, { end, start }) => sum + end - start, 0) < entities.length) return undefined
  const contents = yield* contentsOf(table, spans.map(({ end, start }) => entities.slice(start, end)))
  return (stream: StreamId) =>
    table.insertPublished(
      spans.map((span, index) => ({
        run: runOf(stream, entities, places, span),
        content: contents[index]!,
        lengths: lengthsOf(entities.slice(span.start, span.end))
      }))
    )
})

/** Those of some items that runs hold, at their index in each, and the others. */
interface Located<Item> {
  readonly inRuns: ReadonlyMap<Run, ReadonlyArray<Item | undefined>>
  readonly others: ReadonlyArray<Item>
}

/** Finds the run, if any, that holds each item's content ID. */
export const locate = Effect.fnUntraced(function*<Item>(
  table: RunTable,
  stream: StreamId,
  items: ReadonlyArray<Item>,
  idOf: (item: Item) => ContentId
): Effect.fn.Return<Located<Item>, RepositoryError> {
  const blocks = blocksOf(items.map(idOf))
  const runsOfBlock = new Map<string, Array<Run>>()
  for (const block of blocks) if (block !== undefined && !runsOfBlock.has(block)) runsOfBlock.set(block, [])
  const inRuns = new Map<Run, Array<Item | undefined>>()
  if (runsOfBlock.size === 0) return { inRuns, others: items }
  for (const run of yield* table.inBlocks(stream, runsOfBlock.keys())) runsOfBlock.get(run.block)!.push(run)

  const others: Array<Item> = []
  for (const [index, item] of items.entries()) {
    const block = blocks[index]
    const place = block ? placeOf(idOf(item)) : 0
    const run = block && runsOfBlock.get(block)!.find(({ count, first }) => first <= place && place < first + count)
    if (!run) {
      others.push(item)
      continue
    }
    if (!inRuns.has(run)) inRuns.set(run, Array.from({ length: run.count }))
    inRuns.get(run)![place - run.first] = item
  }
  return { inRuns, others }
})

/** Those of the IDs that runs hold, and the others. */
export const findInRuns = (table: RunTable, stream: StreamId, ids: ReadonlyArray<ContentId>) =>
  Effect.map(
    locate(table, stream, ids, (id) => id),
    ({ inRuns, others }) => ({ held: [...inRuns.values()].flat().filter((id) => id !== undefined), others })
  )

const cut = Effect.fnUntraced(function*(table: RunTable, run: Run, pieces: ReadonlyArray<Run>) {
  const [stored] = yield* table.load(run)
  if (!stored) return
  const all = yield* unpackRun(run, stored.content)
  const entitiesOf = ({ count, first }: Run) => all.slice(first - run.first, first - run.first + count)
  yield* table.savePieces(yield* packAll(table, pieces.map((piece) => ({ run: piece, entities: entitiesOf(piece) }))))
})

/** Changes the entities of runs. `placeFor` gives an entity's new place, or undefined to remove it. */
export const changeRuns = Effect.fnUntraced(function*<Item>(
  table: RunTable,
  inRuns: Located<Item>["inRuns"],
  placeFor: (item: Item) => Place | undefined
) {
  const moved: Array<Run> = []
  const removed: Array<Run> = []
  for (const [run, items] of inRuns) {
    const places = placesOf(run).map((current, index) => items[index] === undefined ? current : placeFor(items[index]))
    const pieces = piecesOf(run, places)
    if (pieces[0]?.count === run.count) moved.push(pieces[0])
    else if (pieces.length > 0) yield* cut(table, run, pieces)
    if (pieces[0]?.first !== run.first) removed.push(run)
  }
  yield* table.move(moved)
  yield* table.remove(removed)
})
