import { expect, it } from "@effect/vitest"
import { Body, Compaction, FeedProducer, MemoryStore, verify } from "effect-datareplication"
import * as Effect from "effect/Effect"
import { fetchClients, scriptedServer, startServer } from "../support/app.js"
import { collect, numbers, put, remove } from "../support/data.js"
import { indexBody, itemsOf, PAGE_TYPE, pageBody, plainFeed } from "../support/pages.js"

const findingsAt = (url: string) =>
  Effect.map(
    collect(verify(url)),
    (all) => all.map(({ entity, page, problem }) => `${page.split("/").at(-1)} ${entity ?? "-"} ${problem}`)
  )

it.scopedLive("our feeds and snapshots come out clean, also when empty or trimmed", () =>
  Effect.gen(function*() {
    const url = `${yield* startServer()}/a/b`
    const producer = yield* FeedProducer.make({ stream: "a/b", maxPageEntities: 3 })
    expect(yield* findingsAt(`${url}/feed`)).toEqual([])
    for (const trim of [false, true]) {
      yield* producer.publishAll([...numbers(10).map((key) => put(key)), remove("1"), {
        key: "k",
        body: Body.fromBytes(Uint8Array.of(13, 10))
      }])
      yield* producer.assignPages
      yield* Compaction.run("a/b", { trim, maxPageEntities: 4 })
      expect([yield* findingsAt(`${url}/feed`), yield* findingsAt(`${url}/snapshot`)]).toEqual([[], []])
    }
  }).pipe(Effect.provide([fetchClients(), MemoryStore.layer])))

it.scopedLive("reports each departure of a feed, with its page and entity", () =>
  Effect.gen(function*() {
    const feed = plainFeed([[["a", 5], ["b", 4]], [["a", 6], ["c", 6]], [["d", 7]]])
    const { url } = yield* scriptedServer((request, response) => {
      if (request.url !== "/page/1") return feed.answer(request, response)
      const body = pageBody(feed.pages[1]!).replace("Content-ID: c", "Content-Length: 9")
      response.writeHead(200, { ...PAGE_TYPE, link: "</page/1>; rel=self, </page/0>; rel=prev, </page/9>; rel=next" })
        .end(body)
    })
    expect(yield* findingsAt(`${url}/feed`)).toEqual([
      "0 2 Last-Modified goes back by 1 s",
      "1 - Last-Modified is missing",
      "1 1 Content-ID is repeated",
      `1 2 Content-Length is "9" and the body has 1 bytes`,
      "1 2 Content-ID is missing",
      `1 - the next link is ${url}/page/9 where the other links say ${url}/page/2`
    ])
  }).pipe(Effect.provide(fetchClients())))

it.scopedLive("goes on past a snapshot's broken pages", () =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer((request, response) => {
      if (request.url === "/index") {
        return response.end(indexBody(["gone", "cut"].map((page) => `http://${request.headers.host}/${page}`)))
      }
      response.writeHead(request.url === "/gone" ? 404 : 200, PAGE_TYPE).end(pageBody(itemsOf("a")).slice(0, -12))
    })
    expect(yield* findingsAt(`${url}/index`)).toEqual([
      `index - the Content-Type is "", not multipart or application/json`,
      "gone - status 404",
      "cut - Last-Modified is missing",
      "cut - the body ends before its closing delimiter"
    ])
  }).pipe(Effect.provide(fetchClients())))
