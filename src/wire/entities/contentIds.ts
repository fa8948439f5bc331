// The content IDs that we make are a time, a random part and a counter. A SQL store can therefore keep those of a batch
// as a run (storage/runs/Run.ts), with one index entry for them all. To that store, such an ID is a block, which all of
// a run shares, and two last digits that give its place in the block. An `r` before the counter tells it from every other
// ID, so that those never cost a look at the runs.

import { randomToken } from "../../internal/bytes.js"
import { ContentId } from "../../model/ids.js"

/** Fewer entities than this are stored as rows, since a run would save little. */
export const FEWEST_IN_RUN = 8

const PLACE_DIGITS = 2
const RADIX = 36
const BATCH_ID = /^[0-9a-z]{9}-[0-9a-f]{15}-r[0-9a-z]{4,8}$/

const PLACES = Array.from(
  { length: RADIX ** PLACE_DIGITS },
  (_, place) => place.toString(RADIX).padStart(PLACE_DIGITS, "0")
)

/**
 * Makes unique content IDs for up to `count` entities. They sort in the order they were made, so that they land at the
 * end of an index.
 */
export const contentIdSource = (epochMillis: number, count: number): () => ContentId => {
  const time = Math.max(0, epochMillis).toString(RADIX).padStart(9, "0")
  const prefix = `${time}-${randomToken().slice(-15)}-${count >= FEWEST_IN_RUN ? "r" : ""}`
  let made = 0
  return () => ContentId(prefix + (made++).toString(RADIX).padStart(4, "0"))
}

/** Whether an ID has the form that a run can hold. */
export const isBatchId = (id: string): boolean => BATCH_ID.test(id)

/** The block of a batch's ID. */
export const blockOf = (id: string): string => id.slice(0, -PLACE_DIGITS)

/** The place of a batch's ID in its block. */
export const placeOf = (id: string): number => Number.parseInt(id.slice(-PLACE_DIGITS), RADIX)

/** The ID at a place in a block. */
export const idAt = (block: string, place: number): ContentId => ContentId(block + PLACES[place])

/** Whether `id` is the one at this place in a block. */
export const isIdAt = (id: string, block: string, place: number): boolean =>
  place < PLACES.length && id === block + PLACES[place]

/** The block of each ID that is a batch's. Those that follow each other share one string, which is quick to look up. */
export const blocksOf = (ids: ReadonlyArray<string>): Array<string | undefined> => {
  let block: string | undefined
  let place = 0
  return ids.map((id) => {
    if (block !== undefined && isIdAt(id, block, ++place)) return block
    block = isBatchId(id) ? blockOf(id) : undefined
    place = block === undefined ? 0 : placeOf(id)
    return block
  })
}
