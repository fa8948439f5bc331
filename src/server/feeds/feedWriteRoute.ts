import * as Clock from "effect/Clock"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import type { Change } from "../../model/Entity.js"
import { checkChanges } from "../../wire/entities/entityCheck.js"
import { feedHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { EntityParser, type Parsed } from "../../wire/entities/entityReader.js"
import { boundaryOf } from "../../wire/headers/mediaType.js"
import { badRequest, type Failure, Refusal } from "../exchange/Answer.js"
import { appendAnswer } from "../exchange/appendAnswer.js"
import type { Handler } from "../exchange/Exchange.js"
import { preconditionOf } from "../exchange/preconditions.js"
import { readBody, tooManyEntities } from "../exchange/requestBody.js"

/** `POST S/feed`: publishes a page of entities, all or none. A dry run only checks them, and needs no closing delimiter. */
export const postFeed: Handler = Effect.fnUntraced(function*(exchange) {
  const { name, request, server } = exchange
  const boundary = boundaryOf(request.headers["content-type"] ?? "")
  if (boundary === undefined) {
    return yield* new Refusal({ status: 415, detail: "the body must be multipart, with a boundary" })
  }
  const now = DateTime.unsafeMake(yield* Clock.currentTimeMillis)
  // The fields are listed one by one, because objects that a spread makes are slower to read.
  const parser = new EntityParser(
    boundary,
    server.settings,
    feedHeaderDecoder(now),
    ({ contentId, extraHeaders, key, lastModified, operation }, body) => (
      { contentId, operation, lastModified, key, extraHeaders, body }
    )
  )
  const changes: Array<Change> = []
  const collect = ({ error, items }: Parsed<Change>): Effect.Effect<void, Failure> => {
    for (const item of items) changes.push(item)
    if (changes.length > server.settings.maxRequestEntities) return Effect.fail(tooManyEntities(exchange))
    const failure = error?.at("the request")
    if (failure === undefined) return Effect.void
    return Effect.fail(failure._tag === "LimitExceeded" ? failure : badRequest(`${failure._tag}: ${failure.detail}`))
  }
  yield* readBody(exchange, "maxRequestBytes", (chunks) => collect(parser.write(chunks)))
  const isDryRun = exchange.query.has("dry-run")
  if (!isDryRun) yield* collect(parser.end())
  if (changes.length === 0) return yield* badRequest("a page has at least one entity")
  const append = {
    changes: yield* checkChanges(changes, server.settings, "feed"),
    precondition: preconditionOf(exchange)
  }
  if (isDryRun) return { status: 204 }
  const outcome = yield* server.append(name, append)
  return yield* appendAnswer(name, append, outcome)
})
