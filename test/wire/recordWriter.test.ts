import { expect, it } from "@effect/vitest"
import * as fc from "effect/FastCheck"
import { decodeRange, encodeUtf8 } from "../../src/internal/bytes.js"
import { wrapBytes } from "../../src/model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../src/wire/entities/entityHeaders.js"
import { writeEntity } from "../../src/wire/entities/entityWriter.js"
import { recordWriter } from "../../src/wire/entities/recordWriter.js"
import { MultipartWriter } from "../../src/wire/multipart/MultipartWriter.js"

const mostly = <A>(usual: A, other: A) => fc.constantFrom(usual, usual, usual, usual, usual, other)

const record = fc.record({
  header: fc.record({
    key: fc.option(fc.string({ unit: "grapheme" }), { nil: undefined }),
    extraHeaders: mostly(NO_HEADERS, { note: "a" })
  }),
  epochMillis: mostly<number | undefined>(1_700_000_000_000, undefined),
  text: fc.string({ unit: "grapheme", maxLength: 3 }),
  type: mostly("application/json", "text/plain")
})

it("writes the pages that writeEntity does", () => {
  fc.assert(
    fc.property(fc.array(fc.array(record), { maxLength: 3 }), (pages) => {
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
