import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { Http } from "../../http/internal/Http.js"
import { formatError, type Reply } from "../../http/internal/Reply.js"
import { decodeRange } from "../../internal/bytes.js"
import type { PageError } from "../../model/errors.js"
import { exchange } from "./writeRequests.js"

/** Decodes a response's JSON. If it does not fit, the error says that it is not `expected`. */
export const readJson = Effect.fnUntraced(
  function*<A>(reply: Reply, schema: Schema.Schema<A, string>, expected: string) {
    const bytes = yield* reply.bytes("maxIndexBytes")
    const decoded = Schema.decode(schema)(decodeRange(bytes))
    return yield* Effect.orElseFail(decoded, () => formatError(reply.url, `it is not ${expected}`))
  }
)

/** Gets and decodes a JSON document, with retries. */
export const getJson = <A>(
  http: Http,
  url: string,
  schema: Schema.Schema<A, string>,
  expected: string
): Effect.Effect<A, PageError> => exchange(http, { url }, (reply) => readJson(reply, schema, expected))
