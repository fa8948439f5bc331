import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { type Http, withReply } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import { bodySize, type Emit, fromBatches } from "../../internal/batchStream.js"
import type { Entity } from "../../model/Entity.js"
import type { PageError } from "../../model/errors.js"
import type { PageEvent, SnapshotPageHeader, StreamingPage } from "../../model/Page.js"
import type { HeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { EventParser } from "../../wire/entities/entityReader.js"
import { boundaryIn, parseReply, readEntities } from "./pageReading.js"

/** Opens the pages of one stream, and sees that those nobody reads are released. */
export interface PageOpener<PageHeader, EntityHeader> {
  readonly open: (url: string) => Effect.Effect<StreamingPage<PageHeader, EntityHeader>, PageError>
  /** Notes that a page has been emitted, and releases the unread one that has now been left too far behind. */
  readonly emitted: (page: StreamingPage<PageHeader, EntityHeader>) => Effect.Effect<void>
}

/** An opener that keeps the responses of the last `window` pages emitted, until the scope closes. */
export const makePageOpener = <PageHeader extends SnapshotPageHeader, EntityHeader>(
  http: Http,
  window: number,
  headerOf: (reply: Reply) => Effect.Effect<PageHeader, PageError>,
  decoder: () => HeaderDecoder<EntityHeader>
): Effect.Effect<PageOpener<PageHeader, EntityHeader>, never, Scope.Scope> => {
  type Page = StreamingPage<PageHeader, EntityHeader>
  return Effect.gen(function*() {
    const unread = new Map<Page, Reply>()
    const recent: Array<Page> = []
    const takeUnread = (page: Page) => {
      const reply = unread.get(page)
      unread.delete(page)
      return reply
    }
    const release = (page: Page) => Effect.suspend(() => takeUnread(page)?.release ?? Effect.void)
    yield* Effect.addFinalizer(() => Effect.forEach([...unread.keys()], release, { discard: true }))

    const request = (url: string) =>
      retrying(
        http.settings.retry,
        Effect.tap(http.open({ url }), (reply) => Effect.onError(reply.expectOk, () => reply.release))
      )

    const pageOf = (header: PageHeader, reply: Reply): Page => {
      const reopen = (again: Effect.Effect<Reply, PageError>) =>
        Effect.suspend(() => {
          const held = takeUnread(page)
          return held ? Effect.succeed(held) : again
        })
      const toCompleteEntities = fromBatches<Entity<EntityHeader>, PageError, never>(
        (emit) => readEntities(http, reopen(http.open({ url: header.self })), decoder, emit),
        bodySize
      )
      const readEvents = (emit: Emit<PageEvent<EntityHeader>>) =>
        withReply(
          reopen(request(header.self)),
          Effect.fnUntraced(function*(opened) {
            const parser = new EventParser(yield* boundaryIn(opened), http.settings.maxHeaderBytes, decoder())
            yield* parseReply(opened, parser, emit, "maxPageBytes")
          })
        )
      const page: Page = {
        header,
        events: fromBatches(readEvents, (event) => event._tag === "Bytes" ? event.bytes.length : 0),
        toCompleteEntities,
        toCompletePage: Effect.map(
          Stream.runCollect(toCompleteEntities),
          (entities) => ({ header, entities: Chunk.toReadonlyArray(entities) })
        )
      }
      unread.set(page, reply)
      return page
    }

    return {
      open: (url) =>
        Effect.flatMap(request(url), (reply) =>
          Effect.zipRight(boundaryIn(reply), headerOf(reply)).pipe(
            Effect.map((header) => pageOf(header, reply)),
            Effect.onError(() => reply.release)
          )),
      emitted: (page) => Effect.suspend(() => {
        recent.push(page)
        return recent.length > window ? release(recent.shift()!) : Effect.void
      })
    }
  })
}
