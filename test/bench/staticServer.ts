// Serves pages from memory with node:http: `/index`, `/feed` and `/page/N`. Arguments: entity count and size.
import { randomUUID } from "node:crypto"
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"
import { recordOf } from "./fixtures.js"

const [count, size] = [Number(process.argv[2]), Number(process.argv[3])]
const perPage = Math.floor(1_000_000 / size)
const boundary = randomUUID().replaceAll("-", "")
const timeOf = (index: number) => new Date(1_750_000_000_000 + index * 10).toUTCString()

const partOf = (index: number) => [
  Buffer.from(
    `--${boundary}\r\nContent-Type: application/json\r\nContent-Length: ${size}\r\nLast-Modified: ${timeOf(index)}\r\n`
      + `Operation-Type: http-equiv=PUT\r\nContent-ID: ${randomUUID()}\r\n\r\n`
  ),
  recordOf(index, size),
  Buffer.from("\r\n")
]
const pages = Array.from({ length: Math.ceil(count / perPage) }, (_, page) => {
  const indexes = Array.from({ length: Math.min(perPage, count - page * perPage) }, (__, at) => page * perPage + at)
  return {
    bytes: Buffer.concat([...indexes.flatMap(partOf), Buffer.from(`--${boundary}--\r\n`)]),
    time: timeOf(indexes.at(-1)!)
  }
})

const server = createServer(({ headers, url = "" }, response) => {
  const urlOf = (page: number) => `http://${headers.host}/page/${page}`
  if (url === "/index") {
    const index = { id: "bench", createdAt: "2025-06-15T15:06:40Z", pages: pages.map((_, page) => urlOf(page)) }
    response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify(index))
    return
  }
  const page = url === "/feed" ? pages.length - 1 : Number(url.slice("/page/".length))
  const link = Object.entries({ self: page, prev: page - 1, next: page + 1 })
    .flatMap(([relation, other]) => pages[other] ? [`<${urlOf(other)}>; rel=${relation}`] : [])
  const { bytes, time } = pages[page]!
  const type = `multipart/mixed; boundary="${boundary}"`
  response.writeHead(200, { "content-type": type, "content-length": bytes.length, "last-modified": time, link }).end(
    bytes
  )
})
server.keepAliveTimeout = 600_000
server.listen(
  0,
  "127.0.0.1",
  () => console.log(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`)
)
