import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { Http } from "../../http/internal/Http.js"
import { formatError } from "../../http/internal/Reply.js"
import type { PageError } from "../../model/errors.js"
import type { StreamSummary } from "../../model/StreamSummary.js"
import { under, withQuery } from "../../wire/protocol.js"
import { ListingJson, SummaryJson } from "../../wire/summaries.js"
import { getJson } from "./getJson.js"

const EXPECTED = "this library's summary of streams"

/** One stream's figures. */
export const requestSummary = (http: Http, url: string): Effect.Effect<StreamSummary, PageError> =>
  getJson(http, under(url, "summary"), SummaryJson, EXPECTED)

/** The figures of a server's streams, a page at a time. */
export const listSummaries = (http: Http, serverUrl: string): Stream.Stream<StreamSummary, PageError> =>
  Stream.paginateChunkEffect(
    undefined,
    (after: string | undefined) =>
      getJson(http, withQuery(under(serverUrl, "streams"), { after }), ListingJson, EXPECTED).pipe(
        Effect.filterOrFail(
          ({ next }) => next === undefined || next !== after,
          () => formatError(serverUrl, "its list of streams does not move on")
        ),
        Effect.map(({ next, streams }) => [Chunk.unsafeFromArray(streams), Option.fromNullable(next)])
      )
  )
