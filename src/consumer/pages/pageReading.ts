import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Metric from "effect/Metric"
import { type Http, withReply } from "../../http/internal/Http.js"
import { formatError, type Reply, type SizeLimit } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import { printableUrl, quoted } from "../../internal/safeText.js"
import type { Entity } from "../../model/Entity.js"
import type { PageError, PageFormatError } from "../../model/errors.js"
import { Metrics } from "../../model/Metrics.js"
import type { FeedPageHeader, SnapshotPageHeader } from "../../model/Page.js"
import type { HeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { type ChunkParser, EntityParser, type Parsed } from "../../wire/entities/entityReader.js"
import { entityOf } from "../../wire/entities/plainObjects.js"
import { parseHttpDate } from "../../wire/headers/httpDates.js"
import { parseLinks } from "../../wire/headers/linkHeader.js"
import { boundaryOf } from "../../wire/headers/mediaType.js"

/** The boundary of a response that should be a page. */
export const boundaryIn = ({ headers, url }: Reply): Either.Either<string, PageFormatError> => {
  const type = headers["content-type"]
  return Either.fromNullable(
    boundaryOf(type ?? ""),
    () =>
      formatError(
        url,
        type ? `the Content-Type ${quoted(type)} is not multipart with a boundary` : "it has no Content-Type"
      )
  )
}

/** A snapshot page's headers. */
export const snapshotPageHeader = ({ headers, url }: Reply): SnapshotPageHeader => {
  const millis = parseHttpDate(headers["last-modified"] ?? "")
  return {
    self: url,
    lastModified: millis === undefined ? undefined : DateTime.unsafeMake(millis),
    httpHeaders: headers
  }
}

/** A feed page's headers. */
export const feedPageHeader = (reply: Reply): Either.Either<FeedPageHeader, PageFormatError> => {
  const text = reply.headers["link"] ?? ""
  const links = parseLinks(text)
  if (!links || Object.values(links).some((target: string) => !URL.canParse(target, reply.url))) {
    return Either.left(formatError(reply.url, "its Link header is malformed"))
  }
  // Without it, a page whose links a proxy or a browser has hidden would pass for a whole feed.
  if (links.self === undefined && links.prev === undefined && links.next === undefined) {
    return Either.left(
      formatError(reply.url, "it has no Link header; a browser needs it in Access-Control-Expose-Headers")
    )
  }
  const absolute = (target: string | undefined) => target === undefined ? undefined : new URL(target, reply.url).href
  return Either.right({
    ...snapshotPageHeader(reply),
    self: absolute(links.self) ?? reply.url,
    prev: absolute(links.prev),
    next: absolute(links.next)
  })
}

/** Parses a response as it arrives, and hands over what each chunk completes. */
export const parseReply = <Item, E>(
  reply: Reply,
  parser: ChunkParser<Item>,
  consume: (items: Array<Item>) => Effect.Effect<void, E>,
  limit: SizeLimit | undefined,
  idleMillis?: number
): Effect.Effect<void, E | PageError> => {
  const deliver = ({ error, items }: Parsed<Item>): Effect.Effect<void, E | PageError> => {
    const delivered = items.length > 0 ? consume(items) : Effect.void
    return error ? Effect.zipRight(delivered, Effect.fail(error.at(reply.url))) : delivered
  }
  return Effect.flatMap(
    reply.read((chunks) => deliver(parser.write(chunks)), limit, idleMillis),
    () => {
      const { error, items } = parser.end()
      const delivered = deliver({ items, error: error?.limit ? error : undefined })
      return error ? Effect.zipRight(delivered, Effect.fail(reply.incomplete(error.message))) : delivered
    }
  )
}

/** Emits entities and counts them. */
export const counted = <A>(emit: Emit<A>): Emit<A> => (batch) =>
  Effect.zipRight(Metric.incrementBy(Metrics.entitiesRead, batch.length), emit(batch))

/** A span for reading one page. */
export const pageSpan = (name: string, url: string) =>
  Effect.withSpan(name, { attributes: { "url.full": printableUrl(url) }, captureStackTrace: false })

/** Reads a page's entities. A page never loses any, so a lost connection is resumed by skipping those handed over. */
export const readEntities = <Header>(
  http: Http,
  open: Effect.Effect<Reply, PageError>,
  decoder: () => HeaderDecoder<Header>,
  emit: Emit<Entity<Header>>
): Effect.Effect<void, PageError> =>
  Effect.suspend(() => {
    let delivered = 0
    const attempt = withReply(open, (reply) =>
      Effect.gen(function*() {
        yield* reply.expectOk
        const parser = new EntityParser(yield* boundaryIn(reply), http.settings, decoder(), entityOf)
        let seen = 0
        yield* parseReply(reply, parser, (entities) => {
          const fresh = seen >= delivered ? entities : entities.slice(delivered - seen)
          seen += entities.length
          delivered += fresh.length
          return counted(emit)(fresh)
        }, "maxPageBytes")
        if (seen < delivered) return yield* formatError(reply.url, "the page lost entities between two requests")
      }))
    return retrying(http.settings.retry, attempt, { progress: () => delivered })
  })
