import { randomToken } from "../internal/bytes.js"

// After a restore from a backup, the same offset can stand for other entities. A mark lets a reader notice: it names
// one history up to an offset, as `{random}-{end}-{cut}` with both offsets in base 36. A new one is made whenever a
// page grows. It is that page's multipart boundary, so a proxy can neither drop nor change it unnoticed.

/** What a mark says. */
export interface MarkOffsets {
  /** The number of entities in the history that it names. */
  readonly end: number
  /** The last offset up to `end` that is known to lie between two transactions. */
  readonly cut: number
}

const MARK = /^[0-9a-f]{24,32}-([0-9a-z]{1,10})-([0-9a-z]{1,10})$/

/** A mark with the given random part. */
export const formatMark = (random: string, { cut, end }: MarkOffsets): string =>
  `${random}-${end.toString(36)}-${cut.toString(36)}`

/** A mark that no other history has. */
export const freshMark = (offsets: MarkOffsets): string => formatMark(randomToken().slice(-24), offsets)

/** A mark's offsets, or undefined for any other text, such as the boundary of another server's page. */
export const parseMark = (text: string | undefined): MarkOffsets | undefined => {
  const [, end, cut] = MARK.exec(text ?? "") ?? []
  return end === undefined || cut === undefined ? undefined : { end: parseInt(end, 36), cut: parseInt(cut, 36) }
}

/** The generation of a stream whose state is its feed and nothing else. */
export const FIRST_GENERATION = "0"
