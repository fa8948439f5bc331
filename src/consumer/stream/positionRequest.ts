import type * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Http } from "../../http/internal/Http.js"
import { randomToken } from "../../internal/bytes.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { PageError } from "../../model/errors.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import { under, withQuery } from "../../wire/protocol.js"
import { getJson } from "./getJson.js"

const PositionJson = Schema.parseJson(Schema.Struct({ offset: Schema.String, continues: Schema.Boolean }))

/** Asks for the offset at which a stream ends now, and whether its feed `continues` from a checkpoint to there. */
export const requestPosition = (
  http: Http,
  url: string,
  checkpoint?: Checkpoint
): Effect.Effect<typeof PositionJson.Type, PageError> => {
  const from = checkpoint?._tag === "Offset" ? checkpoint : undefined
  const query = {
    id: from?.feedId ?? "",
    generation: from?.generation ?? FIRST_GENERATION,
    history: from?.history,
    // No cache has an answer for a URL that has never been used.
    nonce: randomToken()
  }
  return getJson(http, withQuery(under(url, "position"), query), PositionJson, "a position")
}
