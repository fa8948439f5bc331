import * as FastCheck from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { wrapBytes } from "../../src/model/internal/bodyMemory.js"
import { feedHeaderDecoder, snapshotHeaderDecoder } from "../../src/wire/entities/entityHeaders.js"
import { type EntityLimits, EntityParser, NO_LIMITS } from "../../src/wire/entities/entityReader.js"
import { writeEntity } from "../../src/wire/entities/entityWriter.js"
import { freshBoundary, MultipartWriter } from "../../src/wire/multipart/MultipartWriter.js"
import { feedChunks } from "./chunking.js"

const read = (text: string, sizes: ReadonlyArray<number>, limits: EntityLimits = NO_LIMITS) => {
  const parser = new EntityParser("b", limits, snapshotHeaderDecoder(), (header, body) => (
    { type: body.contentType, extra: header.extraHeaders, text: Buffer.from(body.bytes()).toString() }
  ))
  return feedChunks(parser, Buffer.from(text), sizes)
}

const EVERY_CHUNKING = [[Infinity], [1], [2], [3], [7, 1]]

describe("any entities survive write, chunking and read", () => {
  const tricky = FastCheck.array(FastCheck.constantFrom("\r", "\n", "\r\n", "--", "-", " ", "x", "BOUNDARY", "\r\n--"))
  const entity = FastCheck.record({
    contentId: FastCheck.stringMatching(/^[!-~]{1,20}$/),
    operation: FastCheck.constantFrom("PUT" as const, "DELETE" as const, "PATCH" as const),
    key: FastCheck.option(FastCheck.fullUnicodeString(), { nil: undefined }),
    extraHeaders: FastCheck.dictionary(
      FastCheck.constantFrom("x-a", "x-ab", "__proto__", "constructor"),
      FastCheck.stringMatching(/^([a-z:;ü€]([a-z \t]{0,9}[a-z"])?)?$/)
    ),
    second: FastCheck.integer({ min: 0, max: 4e9 }),
    body: FastCheck.oneof(FastCheck.uint8Array({ maxLength: 300 }), tricky)
  })

  it("byte for byte, also with most of the boundary in a body", () => {
    const sizes = FastCheck.array(FastCheck.integer({ min: 1, max: 200 }), { minLength: 1 })
    FastCheck.assert(
      FastCheck.property(FastCheck.array(entity, { maxLength: 8 }), sizes, (entities, chunking) => {
        const writer = new MultipartWriter(freshBoundary())
        const written = entities.map(({ body, ...rest }) => ({
          ...rest,
          extraHeaders: Object.entries(rest.extraHeaders),
          body: Buffer.from(
            Array.isArray(body) ? Buffer.from(body.join("").replaceAll("BOUNDARY", writer.boundary.slice(0, -1))) : body
          )
        }))
        written.forEach(({ body, second }, index) =>
          writeEntity(writer, entities[index]!, second * 1000, wrapBytes(body, "a/b"))
        )
        const parser = new EntityParser(
          writer.boundary,
          NO_LIMITS,
          feedHeaderDecoder(),
          ({ lastModified, ...header }, body) => (
            {
              ...header,
              extraHeaders: Object.entries(header.extraHeaders),
              second: lastModified.epochMillis / 1000,
              body: Buffer.from(body.bytes())
            }
          )
        )
        expect(feedChunks(parser, writer.close(), chunking)).toEqual({ items: written, error: undefined })
      }),
      { seed: 2046, numRuns: 500 }
    )
  })
})

describe("reads generously, whatever the chunking", () => {
  it.for<[string, string, Array<string>]>([
    ["bare LF, where a CR belongs to the body", "--b\nA: 1\n\none\r\n--b\n\ntwo\n--b--\n", ["one\r", "two"]],
    ["a preamble, padding and an epilogue", "hello\r\n--b \t\r\n\r\none\r\n--b-- \r\n--b\r\n\r\nno", ["one"]],
    ["an empty body with or without its own line break", "--b\r\nA: 1\r\n\r\n--b\r\nA: 1\r\n\r\n\r\n--b--", ["", ""]],
    ["lines that only start like the delimiter", "--b\r\n\r\n--bb\r\n--b--x\r\n--b-\r\n--b--", [
      "--bb\r\n--b--x\r\n--b-"
    ]],
    ["a length that ends exactly on a later delimiter", "--b\r\nContent-Length: 11\r\n\r\n1\r\n--b\r\n\r\n2\r\n--b--", [
      "1",
      "2"
    ]],
    ["a length that is too small", "--b\r\nContent-Length: 1\r\n\r\none\r\n--b--", ["one"]]
  ])("%s", ([, text, bodies]) => {
    for (const sizes of EVERY_CHUNKING) {
      const { error, items } = read(text, sizes)
      expect([items.map((item) => item.text), error]).toEqual([bodies, undefined])
    }
  })

  it("folded and repeated headers, which the next part does not inherit", () => {
    const part = "--b\r\nContent-Type: a/b;\r\n c=d\r\nX: 1\r\nx:2\r\n\r\n\r\n"
    const folded = { type: "a/b; c=d", extra: { x: "1, 2" }, text: "" }
    for (const sizes of EVERY_CHUNKING) {
      expect(read(`${part}${part}--b\r\nContent-Type: a/b;\r\n\r\n\r\n--b--`, sizes).items)
        .toEqual([folded, folded, { type: "a/b;", extra: {}, text: "" }])
    }
  })
})

describe("refuses, after the good entities", () => {
  it.for<[string, string, RegExp]>([
    ["a missing end", "--b\r\n\r\ntwo\r\n--b", /closing delimiter/],
    ["an end within the headers", "--b\r\nA: 1", /closing delimiter/],
    ["a line that is no header", "--b\r\nnonsense\r\n\r\n\r\n--b--", /"nonsense" is not a header line/],
    ["a bad date", "--b\r\nLast-Modified: soon\r\n\r\n\r\n--b--", /entity 2: its Last-Modified is "soon"/],
    ["a bad key", "--b\r\nEntity-Key: %ff\r\n\r\n\r\n--b--", /entity 2: its Entity-Key/],
    ["a large header block", `--b\r\nA: ${"x".repeat(99)}`, /a header block/],
    ["a large body", `--b\r\n\r\n${"x".repeat(99)}`, /entity 2/]
  ])("%s", ([, rest, message]) => {
    for (const sizes of EVERY_CHUNKING) {
      const { error, items } = read(`--b\r\n\r\none\r\n${rest}`, sizes, { maxEntityBytes: 50, maxHeaderBytes: 50 })
      expect(items.map((item) => item.text)).toEqual(["one"])
      expect(error).toMatch(message)
    }
  })
})
