import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { RepositoryError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, type PageRecord, type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { FIRST_GENERATION, formatMark, parseMark } from "../../wire/marks.js"
import { pageAtOffset } from "./logReads.js"

/** The mark at a page's end. A page from format 1 has a bare boundary, and no cut is known in it. */
export const markOf = (page: PageRecord): string =>
  page.boundary.includes("-") ? page.boundary : formatMark(page.boundary, { end: endOf(page), cut: 0 })

/** The mark of all that a stream shows, unless it is empty. */
export const newestMark = ({ newestPage }: StreamRecord): string | undefined => newestPage && markOf(newestPage)

/** The generation of the state that a stream's feed starts from. */
export const generationOf = ({ snapshot }: StreamRecord): string => snapshot?.generation ?? FIRST_GENERATION

/** Whether a mark is in a stream's history. It is unknown once it is trimmed, and in a store that keeps no marks. */
export type MarkVerdict = "Same" | "Other" | "Unknown"

const compare = (stored: string | undefined, mark: string): MarkVerdict => stored === mark ? "Same" : "Other"

/** Looks a mark up in a stream's history. */
export const checkMark = (
  store: Repositories,
  stream: StreamRecord,
  mark: string
): Effect.Effect<MarkVerdict, RepositoryError> => {
  const end = parseMark(mark)?.end
  if (!end || end > tailOf(stream)) return Effect.succeed("Other")
  if (mark === stream.priorMark) return Effect.succeed("Same")
  if (end === parseMark(stream.trimmedMark)?.end) return Effect.succeed(compare(stream.trimmedMark, mark))
  const { getMark } = store.pages
  return pageAtOffset(store, stream, end - 1).pipe(
    Effect.flatMap((page): Effect.Effect<MarkVerdict, RepositoryError> => {
      if (endOf(page) === end) return Effect.succeed(compare(markOf(page), mark))
      if (getMark === undefined) return Effect.succeed("Unknown")
      return Effect.map(getMark(stream.id, end), (stored) => compare(Option.getOrUndefined(stored), mark))
    }),
    Effect.catchTag("StreamError", () => Effect.succeed<MarkVerdict>("Unknown"))
  )
}
