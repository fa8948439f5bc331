import { expect, it } from "@effect/vitest"
import { SnapshotConsumer, type SnapshotError, type SnapshotIndex } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { ServerResponse } from "node:http"
import { fetchClients, scriptedServer } from "../support/app.js"
import { beforeFailure, bodiesOf, eventually, textOf } from "../support/data.js"
import { indexBody, itemsOf, PAGE_TYPE, pageBody } from "../support/pages.js"

const sendPage = (name: string, response: ServerResponse) =>
  /^\d+$/.test(name)
    ? response.writeHead(Number(name)).end()
    : response.writeHead(200, PAGE_TYPE).end(pageBody(itemsOf(name)))

/** A snapshot with a page for each name. A number is a status to fail with. */
const snapshotOf = (
  names: ReadonlyArray<string>,
  send: (name: string, response: ServerResponse) => unknown = sendPage
) =>
  scriptedServer(({ headers, url = "" }, response) =>
    url === "/"
      ? response.end(indexBody(names.map((name) => `http://${headers.host}/${name}`)))
      : send(url.slice(1), response)
  ).pipe(Effect.flatMap(({ url }) => SnapshotConsumer.loadSnapshotIndex(url)))

const viaPages = (index: SnapshotIndex) =>
  Stream.flatMap(SnapshotConsumer.streamPages(index), (page) => page.toCompleteEntities)
const WAYS = [["streamEntities", SnapshotConsumer.streamEntities], ["streamPages", viaPages]] as const

for (const [way, read] of WAYS) {
  it.scopedLive(`${way} has networkConcurrency requests under way, and no more`, () =>
    Effect.gen(function*() {
      const waiting: Array<() => void> = []
      let most = 0
      const index = yield* snapshotOf([..."abcdef"], (name, response) => {
        most = Math.max(most, waiting.push(() => sendPage(name, response)))
        if (waiting.length === 3) setImmediate(() => waiting.splice(0).forEach((send) => send()))
      })
      expect((yield* bodiesOf(read(index))).toSorted()).toEqual([..."abcdef"])
      expect(most).toBe(3)
    }).pipe(Effect.provide(fetchClients({ networkConcurrency: 3 }))))

  it.scopedLive.each<[boolean, Array<string>, string, Partial<SnapshotError> | object]>([
    [false, ["a", "404", "b"], "a", { _tag: "HttpError", status: 404 }],
    [true, ["a", "404", "b"], "ab", { _tag: "HttpError", status: 404 }],
    [true, ["403", "a", "404", "b"], "ab", { _tag: "CollectedErrors", errors: [{ status: 403 }, { status: 404 }] }]
  ])(`${way} with delayErrors %s on %j`, ([delayErrors, names, bodies, expected]) =>
    Effect.gen(function*() {
      const { error, items } = yield* beforeFailure(read(yield* snapshotOf(names)))
      expect(items.map(textOf).join("")).toBe(bodies)
      expect(error).toMatchObject(expected)
    }).pipe(Effect.provide(fetchClients({ networkConcurrency: 1, delayErrors }))))
}

it.scopedLive("a page's headers come first, then its bytes as they arrive, and damage only when it is read", () =>
  Effect.gen(function*() {
    let open: ServerResponse | undefined
    const index = yield* snapshotOf(["a"], (_, response) => {
      open = response.writeHead(200, PAGE_TYPE)
      open.flushHeaders()
    })
    const steps = [() => open!.write("first"), () => open!.end("\r\n--edge\r\nbroken\r\n")]
    const { error, items } = yield* beforeFailure(
      SnapshotConsumer.streamPages(index).pipe(
        Stream.tap(() => Effect.sync(() => open!.write("--edge\r\n\r\n"))),
        Stream.flatMap((page) => page.events),
        Stream.tap(() => Effect.sync(() => steps.shift()?.()))
      )
    )
    expect(items.map((event) => event._tag === "Bytes" ? Buffer.from(event.bytes).toString() : event._tag)).toEqual([
      "Header",
      "first",
      "End"
    ])
    expect(error._tag).toBe("PageFormatError")
  }).pipe(Effect.provide(fetchClients())))

it.scopedLive("a slow consumer holds the download back", () =>
  Effect.gen(function*() {
    const entity = `--edge\r\n\r\n${"x".repeat(100_000)}\r\n`
    let sent = 0
    let before = -1
    const index = yield* snapshotOf(["endless"], (_, response) => {
      const send = () => {
        do sent += entity.length
        while (response.write(entity))
      }
      response.writeHead(200, PAGE_TYPE).on("drain", send)
      send()
    })
    yield* Effect.forkScoped(Stream.runForEach(SnapshotConsumer.streamEntities(index), () => Effect.never))
    const hasStalled = () => {
      const isUnchanged = sent === before
      before = sent
      return sent > 0 && isUnchanged
    }
    yield* eventually(Effect.map(Effect.sleep(200), hasStalled))
    expect(sent).toBeLessThan(50_000_000)
  }).pipe(Effect.provide(fetchClients())))

it.scopedLive("an index that is replaced between redirect and read is asked for again", () =>
  Effect.gen(function*() {
    const { url } = yield* scriptedServer((request, response, nth) =>
      request.url === "/"
        ? response.writeHead(307, { location: `/${nth}` }).end()
        : response.writeHead(request.url === "/1" ? 404 : 200).end(indexBody([]))
    )
    expect((yield* SnapshotConsumer.loadSnapshotIndex(url)).id).toBe("one")
  }).pipe(Effect.provide(fetchClients())))
