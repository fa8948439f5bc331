import type { IncomingMessage, ServerResponse } from "node:http"

// Pages as another producer would write them.

export const EPOCH = Date.UTC(2025, 2, 1, 10)
export const at = (second: number): Date => new Date(EPOCH + second * 1000)
export const PAGE_TYPE = { "content-type": "multipart/mixed; boundary=edge" }

/** An entity's ID, which is also its key and body, and its second. */
export type Item = readonly [id: string, second: number]

export const part = ([id, second]: Item): string =>
  `--edge\r\nContent-Type: text/plain\r\nContent-ID: ${id}\r\nEntity-Key: ${id}\r\nOperation-Type: http-equiv=PUT\r\n`
  + `Last-Modified: ${at(second).toUTCString()}\r\n\r\n${id}\r\n`

export const pageBody = (items: ReadonlyArray<Item>): string => `${items.map(part).join("")}--edge--\r\n`

export const itemsOf = (...ids: Array<string>): Array<Item> => ids.map((id) => [id, 0])

/** Answers `/feed` and `/page/N` from pages that the test may change. An undefined page has been removed. */
export const plainFeed = (pages: Array<Array<Item> | undefined>) => {
  const indexOf = ({ url = "" }: IncomingMessage) =>
    url.startsWith("/feed") ? pages.length - 1 : Number(url.slice("/page/".length))
  const headersOf = (index: number) => ({
    ...PAGE_TYPE,
    "last-modified": at(pages[index]!.at(-1)![1]).toUTCString(),
    link: Object.entries({ self: index, prev: index - 1, next: index + 1 })
      .flatMap(([relation, other]) => pages[other] ? [`</page/${other}>; rel=${relation}`] : [])
  })
  const answer = (request: IncomingMessage, response: ServerResponse) => {
    const index = indexOf(request)
    const items = pages[index]
    if (!items) return response.writeHead(pages.length === 0 ? 204 : 404).end()
    return response.writeHead(200, headersOf(index)).end(pageBody(items))
  }
  return { pages, headersOf, answer }
}

export const indexBody = (pages: ReadonlyArray<string>, second = 0): string =>
  JSON.stringify({ id: "one", createdAt: at(second).toISOString(), pages })
