import * as Effect from "effect/Effect"
import { markOf } from "../../log/read/history.js"
import { pageById } from "../../log/read/logReads.js"
import { PageId } from "../../model/ids.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { endOf, type PageRecord, type StreamRecord } from "../../storage/storedRecords.js"
import { parseMark } from "../../wire/marks.js"
import { feedIdOf } from "../exchange/Exchange.js"

// A page's name is `{feed ID}-{number}-{mark}`: that page of the history that the mark names. If the mark reaches the
// page's end, no restore can give the name to other entities, and a cache may keep the response.
//
// A cached `next` link must not lead into a history that a restore has lost, so it keeps the mark of its own page.
// Pages therefore link to each other in blocks that share one mark. The last page of a block links with the next
// block's mark, which a restore can change, so caches have to revalidate it.

const BLOCK_PAGES = 16

/** What a page's URL asks for. Format 1 gave out names without a mark. */
export interface PageName {
  readonly feedId: string
  readonly id: PageId
  readonly mark: string | undefined
}

/** Reads the last segment of a page's URL. */
export const parsePageName = (text: string): PageName | undefined => {
  const [, feedId, number, mark] = /^(\w+)-(0|[1-9]\d{0,14})(?:-([\w-]+))?$/.exec(text) ?? []
  return feedId === undefined ? undefined : { feedId, id: PageId(Number(number)), mark }
}

const nameOf = (stream: StreamRecord, id: number, mark: string) => `${feedIdOf(stream)}-${id}-${mark}`

const blockOf = (id: number) => Math.floor(id / BLOCK_PAGES)

/** The mark that all pages of a block have in their names: that of the first page after it, or else the newest. */
const blockMark = (store: Repositories, stream: StreamRecord, id: number) =>
  Effect.map(pageById(store, stream, PageId(Math.min((blockOf(id) + 1) * BLOCK_PAGES, stream.newestPage!.id))), markOf)

/** The names that a page's response links to, and whether it can be cached. `urlMark` must belong to this history. */
export const namesAround = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, page: PageRecord, urlMark: string | undefined) {
    const { id } = page
    const markEnd = parseMark(urlMark)?.end ?? 0
    const isSealed = id !== stream.newestPage?.id
    const linksToNextBlock = blockOf(id + 1) !== blockOf(id) && markEnd > endOf(page)
    const isImmutable = isSealed && markEnd >= endOf(page) && !linksToNextBlock
    const mark = urlMark ?? (yield* blockMark(store, stream, id))
    const prevMark = blockOf(id - 1) === blockOf(id) ? mark : markOf(page)
    const nextMark = isImmutable || !isSealed ? mark : yield* blockMark(store, stream, id + 1)
    return {
      self: nameOf(stream, id, mark),
      prev: id > stream.firstPage ? nameOf(stream, id - 1, prevMark) : undefined,
      next: isSealed ? nameOf(stream, id + 1, nextMark) : undefined,
      isImmutable
    }
  }
)

/** The names of up to a block of sealed pages after this one, each with its own mark, which all readers share. */
export const namesAhead = Effect.fnUntraced(function*(store: Repositories, stream: StreamRecord, page: PageRecord) {
  const names: Array<string> = []
  for (let id = page.id + 1; id < stream.newestPage!.id && names.length < BLOCK_PAGES; id++) {
    names.push(nameOf(stream, id, markOf(yield* pageById(store, stream, PageId(id)))))
  }
  return names
})
