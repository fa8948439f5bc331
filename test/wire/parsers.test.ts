import { describe, expect, it } from "vitest"
import { parseIsoDate } from "../../src/internal/calendar.js"
import { printable, printableUrl } from "../../src/internal/safeText.js"
import { parseHttpDate } from "../../src/wire/headers/httpDates.js"
import { parseLinks } from "../../src/wire/headers/linkHeader.js"
import { boundaryOf } from "../../src/wire/headers/mediaType.js"
import { splitMessages } from "../../src/wire/jsonScanner.js"
import { MergeTarget } from "../../src/wire/mergePatch.js"
import { formatEvent, SseParser } from "../../src/wire/sse.js"
import { feedChunks } from "./chunking.js"

describe("Link", () => {
  it.for<[string, object | undefined]>([
    ["<a>; rel=self, <b>; rel=prev", { self: "a", prev: "b" }],
    ["http://h/a,b;rel=self, http://h/c;rel=next", { self: "http://h/a,b", next: "http://h/c" }],
    ['<a?x=1,2;3>; title="x, \\"; rel=next"; REL="Self previous"', { self: "a?x=1,2;3", prev: "a?x=1,2;3" }],
    ["<a>; rel=prev; rel=next, <b>; rel=prev", { prev: "a" }],
    ['<a>; rel=next; anchor="#other", <b>; rel=preload', {}],
    ["<a>; rel=self, <b; rel=next", undefined]
  ])("%s", ([header, links]) => expect(parseLinks(header)).toEqual(links))
})

describe("dates", () => {
  const TIME = Date.UTC(2025, 2, 1, 10, 0, 3)
  it.for([
    "Sat, 01 Mar 2025 10:00:03 GMT",
    "Sat, 1 Mar 2025 11:00:03 +0100",
    "Saturday, 01-Mar-25 10:00:03 GMT",
    "Sat Mar  1 10:00:03 2025"
  ])("%s is an HTTP date", (text) => expect(parseHttpDate(text)).toBe(TIME))

  it.for(["Sun, 30 Feb 2025 10:00:03 GMT", "Sat, 01 Xyz 2025 10:00:03 GMT", "Sat, 01 Mar 2025 24:00:03 GMT", "1", ""])(
    "%j is no HTTP date",
    (text) => expect(parseHttpDate(text)).toBeUndefined()
  )

  it.for<[string, number | undefined]>([
    ["2025-03-01", Date.UTC(2025, 2, 1)],
    ["2025-03-01 10:00", TIME - 3000],
    ["2025-03-01T10:00:03.123456789Z", TIME + 123],
    ["2025-03-01T04:30:03-0530", TIME],
    ["2025-03-01T11:00:03,5+01", TIME + 500],
    ["2025-02-29", undefined],
    ["2025-03-01T10:00:03+24:00", undefined],
    ["01/03/2025", undefined]
  ])("ISO %s", ([text, millis]) => expect(parseIsoDate(text)).toBe(millis))
})

it.for<[string, string | undefined]>([
  ["Multipart/Related; charset=x; Boundary=b", "b"],
  ['multipart/mixed; x="; boundary=no"; boundary="a;b \\"c"', 'a;b "c'],
  ["multipart/mixed", undefined],
  ["text/html; boundary=b", undefined]
])("the boundary of %s", ([type, boundary]) => expect(boundaryOf(type)).toBe(boundary))

it.for<[string, Array<string> | undefined]>([
  [' [12345678901234567890, 1.0E+2 ,[1], {"a": "],"}] ', ["12345678901234567890", "1.0E+2", "[1]", '{"a": "],"}']],
  [" {} ", ["{}"]],
  ["[]", []],
  ["[1,]", undefined],
  ["01", undefined],
  ["{} {}", undefined]
])("the JSON messages of %s", ([text, messages]) => {
  expect(splitMessages(Buffer.from(text))?.map(String)).toEqual(messages)
})

it.for([
  [`{"id":12345678901234567890,"n":1.50}`, `{"x":1e400}`, `{"id":12345678901234567890,"n":1.50,"x":1e400}`],
  [`{"p":{"q":1,"r":2},"s":3}`, `{"p":{"q":null,"t":{"u":null}},"s":null}`, `{"p":{"r":2,"t":{}}}`],
  [`{"list":[1,2],"keep":null}`, `{"list":[null]}`, `{"list":[null],"keep":null}`],
  [`{"\\u0061":1}`, `{"a":null,"__proto__":{"x":1}}`, `{"__proto__":{"x":1}}`],
  [`[1]`, `{"a":1}`, `{"a":1}`],
  [`{"a":1}`, `"whole"`, `"whole"`],
  [``, `{"a":1,"b":null}`, `{"a":1}`]
])("merging %s with %s", ([target, patch, result]) => {
  expect(Buffer.from(new MergeTarget(Buffer.from(target!)).apply(Buffer.from(patch!)).bytes()).toString()).toBe(result)
})

it("server-sent events keep leading spaces, and a payload cannot forge one", () => {
  const data = "  ü\n\nevent: control\ndata: x"
  const stream = `\uFEFF: comment\r\n${formatEvent("data", data)}data\r\rdata: cut off`
  for (const size of [1, 2, 1000]) {
    expect(feedChunks(new SseParser(1000), Buffer.from(stream), [size]).items)
      .toEqual([{ event: "data", data }, { event: "message", data: "" }])
  }
})

it("messages hold no secret from a URL and nothing that a terminal acts on", () => {
  expect(printableUrl("https://user:p@ss@host/a@b?token=x#y")).toBe("https://host/a@b")
  expect(printable("a\u001b[2J\n\u009b\u202e")).toBe(String.raw`a\u001b[2J\u000a\u009b\u202e`)
})
