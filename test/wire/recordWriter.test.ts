import { expect, it } from "@effect/vitest"
import * as fc from "effect/FastCheck"
import { decodeRange, encodeUtf8 } from "../../src/internal/bytes.js"
import type { Operation } from "../../src/model/Entity.js"
import { wrapBytes } from "../../src/model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../src/wire/entities/entityHeaders.js"
import { writeEntity } from "../../src/wire/entities/entityWriter.js"
import { recordWriter } from "../../src/wire/entities/recordWriter.js"
import { MultipartWriter } from "../../src/wire/multipart/MultipartWriter.js"

const mostly = <A>(usual: A, other: A) => fc.constantFrom(usual, usual, usual, usual, usual, other)

const recordOf = (isOfFeed: boolean) => fc.record({
  header: fc.record({
    key: fc.option(fc.string({ unit: "grapheme" }), { nil: undefined }),
    contentId: fc.constantFrom("id-1", "id-22", "é", undefined).chain((id) =>
      isOfFeed ? fc.constant(id) : mostly(undefined, id)
    ),
    operation: isOfFeed ? mostly<Operation>("PUT", "DELETE") : fc.constant(undefined),
    extraHeaders: mostly(NO_HEADERS, { note: "a" })
  }),
  epochMillis: fc.option(fc.integer({ min: 1_700_000_000_000, max: 1_700_000_001_200 }), { nil: undefined }),
  text: fc.constantFrom("", "ab", "é", "ü", "cd"),
  type: mostly("application/json", "text/plain")
})

const page = fc.boolean().chain((isOfFeed) => fc.array(recordOf(isOfFeed), { maxLength: 30, size: "max" }))

it("writes the pages that writeEntity does", () => {
  fc.assert(
    fc.property(fc.array(page, { maxLength: 3 }), (pages) => {
      const writtenBy = (write: typeof writeEntity) =>
        pages.map((records) => {
          const writer = new MultipartWriter("boundary", 1)
          for (const { epochMillis, header, text, type } of records) {
            write(writer, header, epochMillis, wrapBytes(encodeUtf8(text), type))
          }
          return decodeRange(writer.close())
        })
      expect(writtenBy(recordWriter("boundary"))).toEqual(writtenBy(writeEntity))
    }),
    { seed: 1, numRuns: 300 }
  )
})
