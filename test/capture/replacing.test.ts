// Ways for SQLite's REPLACE to remove a row that random SQL has found.
import * as Effect from "effect/Effect"
import { expect } from "vitest"
import { capture, recordsOf, testOn } from "./captured.js"

const test = testOn("SQLite")

const CASES = {
  "an index that compares a number with text": ["(n > '2')", "(1, 3, 1, 'a')", "(2, 4, 1, 'a')"],
  "an index that compares text with a number": ["(tag = 7)", "(1, 1, 1, '7')", "(2, 1, 1, '7')"],
  "an index that compares a value of an unusual class": ["(n > '2')", "(1, 3, 1, 'a')", "(2, 'many', 1, 'a')"],
  "an index on a default that its column converts": ["(price || '')", "(1, 1, 2, 'a')", "(2, 1, NULL, 'a')"]
}

for (const [name, [index, first, second]] of Object.entries(CASES)) {
  test(`a row that REPLACE removes is deleted, with ${name}`, (run) =>
    Effect.gen(function*() {
      yield* run(`CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, price REAL NOT NULL DEFAULT 2, tag TEXT);
        CREATE UNIQUE INDEX i ON t ${index}; INSERT INTO t VALUES ${first}`)
      yield* capture("t")
      yield* run(`REPLACE INTO t VALUES ${second}`)
      expect(Object.keys(yield* recordsOf())).toEqual(["2"])
    }))
}

test("a row that a trigger moves into the way of a REPLACE is deleted", (run) =>
  Effect.gen(function*() {
    yield* run(`CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, tag TEXT UNIQUE); INSERT INTO t VALUES (1, 1, 'a');
      CREATE TRIGGER move BEFORE INSERT ON t BEGIN UPDATE t SET tag = NEW.tag; END`)
    yield* capture("t", { columns: ["n"] })
    yield* run("REPLACE INTO t VALUES (2, 2, 'b')")
    expect(Object.keys(yield* recordsOf())).toEqual(["2"])
  }))
