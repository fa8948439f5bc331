import * as DateTime from "effect/DateTime"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import { parseDateTime } from "../internal/calendar.js"
import { SnapshotId } from "./ids.js"

/** The table of contents of a snapshot. Properties beyond the three required ones are kept. */
export interface SnapshotIndex {
  readonly id: SnapshotId
  readonly createdAt: DateTime.Utc
  /** Absolute http(s) URLs. */
  readonly pages: ReadonlyArray<string>
  readonly [property: string]: unknown
}

/** A snapshot index as JSON has it. */
export interface SnapshotIndexEncoded {
  readonly id: string
  readonly createdAt: string
  readonly pages: ReadonlyArray<string>
  readonly [property: string]: unknown
}

// Schema.DateTimeUtc accepts whatever Date does, such as "1" or the 30th of February.
const RealDateTime = Schema.transformOrFail(Schema.String, Schema.DateTimeUtcFromSelf, {
  decode: (text, _, ast) => {
    const millis = parseDateTime(text)
    return millis === undefined
      ? ParseResult.fail(new ParseResult.Type(ast, text, "expected a real RFC 3339 date-time with a zone"))
      : ParseResult.succeed(DateTime.unsafeMake(millis))
  },
  encode: (time) => ParseResult.succeed(DateTime.formatIso(time))
})

const AbsoluteUrl = Schema.String.pipe(
  Schema.filter((url) => /^https?:\/\/[^/]/i.test(url) && URL.canParse(url), {
    message: () => "expected an absolute http(s) URL"
  })
)

/** Decodes and encodes a snapshot index. */
export const SnapshotIndex: Schema.Schema<SnapshotIndex, SnapshotIndexEncoded> = Schema.Struct(
  { id: Schema.String.pipe(Schema.fromBrand(SnapshotId)), createdAt: RealDateTime, pages: Schema.Array(AbsoluteUrl) },
  Schema.Record({ key: Schema.String, value: Schema.Unknown })
).annotations({ identifier: "SnapshotIndex" })
