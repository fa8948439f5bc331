import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { type Http, withReply } from "../../http/internal/Http.js"
import type { Reply } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import { randomToken } from "../../internal/bytes.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { PageError } from "../../model/errors.js"
import { behindIn } from "../../wire/behind.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import { under, withQuery } from "../../wire/protocol.js"
import { makeBehindWait } from "../behindWait.js"
import { readJson } from "./getJson.js"

const PositionJson = Schema.parseJson(Schema.Struct({ offset: Schema.String, continues: Schema.Boolean }))

/** The offset at which a stream ends now, and whether its feed `continues` from a checkpoint to there. */
type Position = typeof PositionJson.Type

/** A stream that is behind has no position yet. */
type Answer = Position | { readonly behind: string }

const readAnswer = (reply: Reply): Effect.Effect<Answer, PageError> => {
  const behind = behindIn(reply.headers)
  if (behind !== undefined) return Effect.succeed({ behind })
  return Effect.zipRight(reply.expectOk, readJson(reply, PositionJson, "a position"))
}

/** The first release's server has no `position`. If it is the stream that is missing, reading it says so. */
export const lacksRoute = (error: PageError): boolean => error._tag === "HttpError" && error.status === 404

/** Asks for a stream's position, or why it is behind. */
export const requestPosition = (http: Http, url: string, checkpoint?: Checkpoint): Effect.Effect<Answer, PageError> => {
  const from = checkpoint?._tag === "Offset" ? checkpoint : undefined
  const open = Effect.suspend(() => {
    const query = {
      id: from?.feedId ?? "",
      generation: from?.generation ?? FIRST_GENERATION,
      history: from?.history,
      // No cache has an answer for a URL that has never been used.
      nonce: randomToken()
    }
    return http.open({ url: withQuery(under(url, "position"), query) })
  })
  return retrying(http.settings.retry, withReply(open, readAnswer))
}

/** A stream's position, once it is not behind. Only a caller that `follows` waits for that without limit. */
export const awaitPosition = Effect.fnUntraced(function*(
  http: Http,
  url: string,
  { checkpoint, follows }: { readonly checkpoint?: Checkpoint | undefined; readonly follows: boolean }
): Effect.fn.Return<Position, PageError> {
  const waitWhileBehind = makeBehindWait(url, { follows })
  while (true) {
    const answer = yield* requestPosition(http, url, checkpoint)
    if (!("behind" in answer)) return answer
    yield* waitWhileBehind(answer.behind)
  }
})
