import * as FastCheck from "effect/FastCheck"
import { describe, expect, it } from "vitest"
import { RecordReader } from "../../src/cli/input/RecordReader.js"
import { decodeStrict } from "../../src/internal/bytes.js"
import { parseIsoDate } from "../../src/internal/calendar.js"
import { printableUrl } from "../../src/internal/safeText.js"
import { contentTypeProblem } from "../../src/wire/entities/entityCheck.js"
import { snapshotHeaderDecoder } from "../../src/wire/entities/entityHeaders.js"
import { EntityParser, NO_LIMITS } from "../../src/wire/entities/entityReader.js"
import { formatHttpDate, parseHttpDate } from "../../src/wire/headers/httpDates.js"
import { parseLinks } from "../../src/wire/headers/linkHeader.js"
import { boundaryOf } from "../../src/wire/headers/mediaType.js"
import { isJson } from "../../src/wire/jsonScanner.js"
import { SseParser } from "../../src/wire/sse.js"
import { chunksOf, feedChunks } from "./chunking.js"

// A longer run: FUZZ_RUNS=200000 FUZZ_SEED=7 npx vitest run test/wire/fuzz --testTimeout=0
const RUN = { seed: Number(process.env["FUZZ_SEED"] ?? 1), numRuns: Number(process.env["FUZZ_RUNS"] ?? 2000) }

/** Mostly a format's own tokens, so that inputs get deep into its parser. */
const soup = (...tokens: Array<string>) =>
  FastCheck.array(
    FastCheck.oneof(
      { weight: 20, arbitrary: FastCheck.constantFrom(...tokens).map((token): Uint8Array => Buffer.from(token)) },
      FastCheck.uint8Array({ maxLength: 3 })
    ),
    { maxLength: 40, size: "max" }
  ).map((pieces) => Buffer.concat(pieces))

const sizes = FastCheck.array(FastCheck.integer({ min: 1, max: 12 }), { minLength: 1, maxLength: 5 })

const multipart = (bytes: Uint8Array, chunking: ReadonlyArray<number>) =>
  feedChunks(
    new EntityParser(
      "b",
      NO_LIMITS,
      snapshotHeaderDecoder(),
      (header, body) => [header, body.contentType, Buffer.from(body.bytes())]
    ),
    bytes,
    chunking
  )
const events = (bytes: Uint8Array, chunking: ReadonlyArray<number>) =>
  feedChunks(new SseParser(Infinity), bytes, chunking)
const records = (bytes: Uint8Array, chunking: ReadonlyArray<number>) => {
  const reader = new RecordReader(Infinity)
  const found: Array<unknown> = []
  for (const chunk of [...chunksOf(bytes, chunking), undefined]) {
    const { problem, records: more } = reader.write(chunk ?? Buffer.alloc(0), chunk === undefined)
    for (const record of more) found.push([record.line, Buffer.from(record.bytes).toString()])
    if (problem) return { found, problem }
  }
  return { found }
}

describe("gives a value or a typed error, the same for every chunking", () => {
  it.for(
    [
      [
        "multipart",
        multipart,
        soup("\r\n--b\r\n", "\n--b\n", "--b", "--", "\r\n", "\n", "\r", " ", "A: 1\r\n", "A: 12\n", "Entity-Key: %")
      ],
      ["server-sent events", events, soup("data", "event", ":", " ", "\n", "\r", "\r\n", "ü", "\uFEFF")],
      ["records", records, soup("[", "]", '{"a":', "}", ",", "1", '"ü"', "\n", "\r\n", "\r", " ", "\uFEFF", "[1]\n")]
    ] as const
  )("%s", ([, parse, input]) => {
    FastCheck.assert(
      FastCheck.property(
        input,
        sizes,
        (bytes, chunking) => {
          expect(parse(bytes, chunking)).toEqual(parse(bytes, [Infinity]))
        }
      ),
      RUN
    )
  })
})

it("Link and media types give parts of their input, or nothing", () => {
  const input = soup("<", ">", ";", ",", '"', "\\", "=", " ", "rel=next", "multipart/x", "; boundary=", "a").map(String)
  FastCheck.assert(
    FastCheck.property(input, (text) => {
      expect(text).toContain(parseLinks(text)?.next ?? "")
      expect(boundaryOf(text) ?? "none").toMatch(/^[^\r\n]{1,200}$/)
    }),
    RUN
  )
})

it("a damaged date is a real time or nothing, and a whole one is read back", () => {
  const edit = FastCheck.tuple(FastCheck.nat(30), FastCheck.string({ maxLength: 2 }))
  FastCheck.assert(
    FastCheck.property(FastCheck.integer({ min: 0, max: 2e11 }), edit, (second, [at, text]) => {
      const forms = [
        [parseHttpDate, formatHttpDate(second * 1000)],
        [parseIsoDate, new Date(second * 1000).toISOString()]
      ] as const
      for (const [parse, whole] of forms) {
        expect(parse(whole)).toBe(second * 1000)
        expect(new Date(parse(whole.slice(0, at) + text + whole.slice(at + 1)) ?? 0).getTime()).not.toBeNaN()
      }
    }),
    RUN
  )
})

it("the JSON scanner agrees with JSON.parse", () => {
  const tokens = soup(
    "[",
    "]",
    "{",
    "}",
    '"a":',
    ",",
    '"',
    "\\",
    "u00e9",
    "-",
    "0",
    "1",
    ".",
    "e",
    "+",
    "true",
    "null",
    " ",
    "é"
  )
  const damaged = FastCheck.tuple(FastCheck.json(), FastCheck.nat(20), tokens).map(([text, at, insert]) =>
    Buffer.concat([Buffer.from(text).subarray(0, at), insert.subarray(0, at % 3), Buffer.from(text).subarray(at)])
  )
  FastCheck.assert(
    FastCheck.property(FastCheck.oneof(tokens, damaged), (bytes) => {
      let parses = true
      try {
        JSON.parse(decodeStrict(bytes) ?? "")
      } catch {
        parses = false
      }
      expect(isJson(bytes)).toBe(parses)
    }),
    RUN
  )
})

// Nothing here is timed: at this size, a quadratic parser would not finish at all.
describe("takes linear time on repetitive input", () => {
  const SIZE = 2_000_000
  const many = (unit: string) => unit.repeat(SIZE / unit.length)

  it.for(["\n--", "\r\n--bx", "\r", " ", "A", " x\r\n", "A: 1\r\n"])("multipart of %j", (unit) => {
    for (const start of ["--b\r\nA: 1\r\n", "--b\r\n\r\n"]) {
      expect(multipart(Buffer.from(start + many(unit)), [61]).error).toBeDefined()
    }
  })

  it.for(["x", "data:\n", "\r"])(
    "events of %j",
    (unit) => expect(events(Buffer.from(many(unit)), [61]).items).toEqual([])
  )

  it.for(["<", ";", ",", "a,", '<>;"', ';="\\', " ", "0", "a@", "/"])("header values of %j", (unit) => {
    const text = many(unit)
    expect([parseLinks(text)?.next, boundaryOf(`multipart/x${text}`), parseHttpDate(text), parseIsoDate(text)]).toEqual(
      Array(4)
    )
    expect(contentTypeProblem(`a${text}\n`)).toBeDefined()
    expect(printableUrl(text).length).toBeLessThan(2000)
  })

  it.for(["[", '{"a":', '"\\\\'])("JSON of %j", (unit) => {
    expect(isJson(Buffer.from(many(unit)))).toBe(false)
    expect(records(Buffer.from(many(unit)), [65_536]).problem).toBeDefined()
  })
})
