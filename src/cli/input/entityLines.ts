import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import { createHash } from "node:crypto"
import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import type { Change } from "../../model/Entity.js"
import { ContentId } from "../../model/ids.js"
import { describeIssue } from "../../model/internal/bodyJson.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import type { RecordProblem } from "./recordPaths.js"

const Line = Schema.Struct({
  contentId: Schema.optional(Schema.String.pipe(Schema.fromBrand(ContentId))),
  operation: Schema.optional(Schema.Literal("PUT", "DELETE", "PATCH")),
  lastModified: Schema.optional(Schema.DateTimeUtc),
  contentType: Schema.String,
  key: Schema.optional(Schema.String),
  headers: Schema.optional(Schema.Record({ key: Schema.String, value: Schema.String })),
  body: Schema.optional(Schema.String),
  bodyBase64: Schema.optional(Schema.Uint8ArrayFromBase64)
}).pipe(
  Schema.filter(({ body, bodyBase64 }) =>
    (body === undefined) !== (bodyBase64 === undefined) || "it needs body or bodyBase64"
  )
)

const decodeLine = ParseResult.decodeUnknownEither(Schema.parseJson(Line))

/** Whether a record is a line that `feed` or `snapshot` prints. */
export const isEntityLine = (record: Uint8Array): boolean =>
  record.length < 1_000_000 && Either.isRight(decodeLine(decodeRange(record)))

/** Makes the function that reads such a line back. */
export const entityLineReader = (): (
  record: Uint8Array
) => (Change & { readonly body: MemoryBody }) | RecordProblem => {
  const repeats = new Map<string, number>()
  /** An entity with neither an ID nor a key gets an ID from its content, so that a repeat of the input adds nothing. */
  const idOf = (record: Uint8Array) => {
    const digest = createHash("sha256").update(record).digest("base64url")
    const count = (repeats.get(digest) ?? 0) + 1
    repeats.set(digest, count)
    return ContentId(`${digest}-${count}`)
  }
  return (record) =>
    Either.match(decodeLine(decodeRange(record)), {
      onLeft: (issue) => ({ detail: `this is not an entity as feed and snapshot print it: ${describeIssue(issue)}` }),
      onRight: ({ body = "", bodyBase64, contentId, contentType, headers, key, lastModified, operation }) => ({
        contentId: contentId ?? (key === undefined ? idOf(record) : undefined),
        operation,
        lastModified,
        key,
        extraHeaders: headers,
        body: wrapBytes(bodyBase64 ?? encodeUtf8(body), contentType)
      })
    })
}
