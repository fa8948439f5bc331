import { describe, expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { writeFileSync } from "node:fs"
import { checkFirstDocument } from "../../src/cli/input/documentLimit.js"
import { readChanges } from "../../src/cli/input/publishInput.js"
import { RecordEnd } from "../../src/cli/input/RecordEnd.js"
import { RecordReader } from "../../src/cli/input/RecordReader.js"
import { Transcoder } from "../../src/cli/input/Transcoder.js"
import { scratchFile } from "../support/cleanup.js"
import { collect, textOf } from "../support/data.js"
import { chunksOf } from "../wire/chunking.js"

const read = (content: string | Uint8Array, keyField: string | undefined) => {
  const file = scratchFile("input")
  writeFileSync(file, content)
  return collect(
    Stream.flattenIterables(
      readChanges({ file, keyPaths: keyField ? [keyField] : [], operation: "PUT", maxRecordBytes: 3_000_000 })
    )
  )
    .pipe(
      Effect.map((changes) => changes.map((change) => [change.key, textOf(change)]))
    )
}

const RECORDS = [`{"id":12345678901234567890,"price":1.50}`, `{"id":"ü😀","note":"a  b\\n","list":[1E3,{}]}`]
const LINES = `${RECORDS.join("\n")}\n`
const PRETTY =
  `[\n  {\n    "id": 12345678901234567890,\n    "price": 1.50\n  },\n  {\n    "id": "ü😀",\n    "note": "a  b\\n",\n    "list": [\n 1E3, { }\n]\n  }\n]\n`
const utf16 = (text: string) => Buffer.from(text, "utf16le")

describe("gives the same records for", () => {
  it.effect.each<[string, string | Uint8Array]>([
    ["plain lines", LINES],
    ["a byte-order mark", `\uFEFF${LINES}`],
    ["joined files with a mark each", RECORDS.map((record) => `\uFEFF${record}\n`).join("")],
    ["UTF-16LE", utf16(`\uFEFF${LINES}`)],
    ["UTF-16BE", utf16(`\uFEFF${LINES}`).swap16()],
    ["UTF-16 without a mark", utf16(LINES)],
    ["CRLF", LINES.replaceAll("\n", "\r\n")],
    ["CR", LINES.replaceAll("\n", "\r")],
    ["blank lines and outer blanks", `\n ${RECORDS.join(" \n\n\t\n")}\n\n`],
    ["no final newline", LINES.trim()],
    ["an array", `[${RECORDS.join(", ")}]`],
    ["a pretty-printed array with CRLF", PRETTY.replaceAll("\n", "\r\n")]
  ])(
    "%s",
    ([, content]) =>
      Effect.map(
        read(content, "id"),
        (records) => expect(records).toEqual([["12345678901234567890", RECORDS[0]], ["ü😀", RECORDS[1]]])
      )
  )
})

it.effect("keeps a line's own spacing, takes arrays as lines, and reads a record longer than a chunk", () =>
  Effect.gen(function*() {
    const long = `"${"x".repeat(2_500_000)}"`
    for (const lines of [[`{ "a" : 1 }`, "2"], ["[1]", "[2, 3]"], [long, "1"], []]) {
      expect((yield* read(lines.join("\n"), undefined)).map(([, text]) => text).join("|") === lines.join("|")).toBe(
        true
      )
    }
  }))

it("UTF-16 survives any chunking", () => {
  for (const bytes of [utf16(LINES), utf16(LINES).swap16()]) {
    const transcoder = new Transcoder()
    const pieces = [
      ...Array.from(chunksOf(bytes, [1]), (chunk) => transcoder.write(chunk, false)),
      transcoder.write(Buffer.alloc(0), true)
    ]
    expect(Buffer.concat(pieces).toString()).toBe(LINES)
  }
})

describe("names the line and the cause of", () => {
  it.effect.each<[string, string | Uint8Array, RegExp]>([
    ["a broken record", `{"id":1}\r\n\r\n{"id":2,}\r\n`, /^line 3: not valid JSON: unexpected "}" in this record$/],
    ["an unfinished record", `{"id":1\n{"id":2}`, /^line 1: .*unexpected "{" in this record \(on line 2\)/],
    ["text after a record", `{"id":1} x`, /^line 1: .*after this record/],
    ["an unfinished array", `[\n{"id":1},\n`, /^line 3: the input ends before the array is closed/],
    ["a missing key", `[\n{"id":1},\n{"ID":2}]`, /^line 3: this record is missing the key "id"/],
    ["a null key", `{"id":null}`, /^line 1: the key "id" must be a string or a number/],
    ["a legacy code page", Buffer.from(`{"id":1}\n{"id":"café"}`, "latin1"), /^line 2: .*0xE9.*Windows-1252/],
    ["broken UTF-16", utf16(`{"id":1}\n{"id":"\ud800"}`), /^line 2: the text is not valid/],
    ["a record that is too large", `{"id":1}\n"${"x".repeat(5_000_000)}`, /^line 2: .*--max-entity-bytes/]
  ])(
    "%s",
    ([, content, message]) =>
      Effect.map(Effect.flip(read(content, "id")), (error) => expect(error.message).toMatch(message))
  )
})

it("the end of a record is found in any chunking, past brackets and quotes in strings", () => {
  const record = String.raw`{"a":["}\"]\\",{"b":"\\\""}]}`
  for (const size of [1, 2, 3, 100]) {
    const end = new RecordEnd()
    for (const chunk of chunksOf(Buffer.from(`${record}\n{}`), [size])) end.write(chunk)
    expect([end.isFound, end.length]).toEqual([true, record.length])
  }
})

it("a long record is refused by the chunk that passes the limit, and given by the one that ends it", () => {
  const start = Buffer.from(`{"a":"${"x".repeat(2_000_000)}`)
  const after = (rest: string) => {
    const reader = new RecordReader(start.length + 2, "too large")
    reader.write(start, false)
    const { problem, records } = reader.write(Buffer.from(rest), false)
    return problem?.detail ?? records.length
  }
  expect(["xx", "xxx", `"}\n`].map(after)).toEqual([0, "too large", 1])
})

it.effect.each<[string, string, boolean]>([
  ["one line past the limit", `{"a":[1,2,3,4,5,6,7,8,9]}`, true],
  ["many lines past the limit", `\uFEFF\n{\n"a":[1,2,3,\n4,5,6,7,8,9]\n}`, true],
  ["a document of just the limit", `{"a":[1,2,3,4,5,67]}\n`, false],
  ["many small documents", `{"a":\n[1]}\n`.repeat(9), false],
  ["an array of small documents", `[${`{"a":[1]},`.repeat(9)}{}]`, false]
])("a file is measured before --at reads it: %s", ([, content, isRefused]) => {
  const file = scratchFile("input")
  writeFileSync(file, content)
  return Effect.map(Effect.isFailure(checkFirstDocument(file, 20)), (failed) => expect(failed).toBe(isRefused))
})
