// A table of records is compared exactly: it is copied together with its checkpoint, and the source is folded to there.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { reportProgress } from "../../internal/progress.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { RecordOptions } from "../../records/RecordOptions.js"
import { checkpointIn } from "../sql/replicaState.js"
import { bodyType, recordTable, temporaryTable } from "../sql/replicaTables.js"
import { ATTEMPTS, type Comparison } from "./Comparison.js"
import type { Finding } from "./Findings.js"
import { applyTo, changesBetween, countAt } from "./SourceFold.js"

const isSameBody = (first: MemoryBody, second: MemoryBody) => {
  const bytes = second.bytes()
  return first.contentType === second.contentType && first.contentLength === bytes.length
    && first.bytes().every((byte, index) => byte === bytes[index])
}

/** Finds the keys at which a table of records differs from its source. */
export const compareRecords = Effect.fnUntraced(
  function*({ database, findings, names, source }: Comparison, options: RecordOptions) {
    const { query, sql } = database
    const copy = recordTable(
      database,
      yield* temporaryTable(
        database,
        `(key TEXT UNIQUE, content_type TEXT, body ${bodyType(database)}, version INTEGER)`
      )
    )
    // One statement sees the rows and their checkpoint at one moment. The row without a key carries the checkpoint.
    const copyReplica = Effect.gen(function*() {
      yield* copy.clear
      yield* query(sql`INSERT INTO ${sql(copy.name)} SELECT key, content_type, body, NULL FROM ${sql(names.replica)}
      UNION ALL SELECT NULL, checkpoint, NULL, version FROM ${sql(names.state)}`)
      const [state] = yield* query(sql`DELETE FROM ${sql(copy.name)} WHERE key IS NULL RETURNING version, content_type`)
      return Option.getOrUndefined(yield* checkpointIn(names, state?.[0], state?.[1]))
    })

    let copiedAt: number | undefined
    for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
      const checkpoint = yield* copyReplica
      if (copiedAt === countAt(checkpoint)) break
      copiedAt = countAt(checkpoint)
      yield* source.load(copiedAt)
      // If the latest snapshot is past the checkpoint, the copy is brought up to there.
      if (
        !checkpoint
        || (yield* changesBetween(source.url, checkpoint, source.count, (changes) => applyTo(copy, options, changes)))
      ) break
    }

    yield* Stream.runForEach(
      Stream.tap(source.records.pages, (records) => reportProgress("rows compared", records.size)),
      (records) =>
        Effect.flatMap(
          copy.load([...records.keys()]),
          (copied) =>
            findings.write([...records].flatMap(([key, body]): Array<[string, Finding]> => {
              const found = copied.get(key)
              if (!found) return [[key, { problem: "missing" }]]
              return isSameBody(found, body) ? [] : [[key, { problem: "different" }]]
            }))
        )
    )
    yield* query(
      sql`DELETE FROM ${sql(copy.name)} AS c WHERE EXISTS (SELECT 1 FROM ${
        sql(source.records.name)
      } AS s WHERE s.key = c.key)`
    )
    yield* Stream.runForEach(
      copy.pages,
      (extra) => findings.write(Array.from(extra.keys(), (key) => [key, { problem: "extra" }]))
    )
  }
)
