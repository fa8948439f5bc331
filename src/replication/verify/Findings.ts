import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import { JSON_TYPE } from "../../model/Body.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { temporaryRecords } from "../sql/replicaTables.js"

/** JSON values by key, in a temporary table, so that there may be as many as the replica has rows. */
export const temporaryMap = <A, I>(database: SinkDatabase, schema: Schema.Schema<A, I>) =>
  Effect.map(temporaryRecords(database), (table) => {
    const decode = Schema.decodeUnknownSync(Schema.parseJson(schema))
    const decodeAll = (bodies: ReadonlyMap<string, MemoryBody>): ReadonlyMap<string, A> =>
      new Map(Array.from(bodies, ([key, body]) => [key, decode(body.text())]))
    return {
      clear: table.clear,
      /** Undefined removes a key. */
      write: (entries: Iterable<readonly [string, A | undefined]>) =>
        table.write(
          new Map(
            Array.from(
              entries,
              ([key, value]) => [key, value === undefined ? undefined : new TextBody(JSON.stringify(value), JSON_TYPE)]
            )
          )
        ),
      load: (keys: ReadonlyArray<string>) => Effect.map(table.load(keys), decodeAll),
      /** In the order of the keys. */
      pages: Stream.map(table.pages, decodeAll)
    }
  })

const Finding = Schema.Struct({
  problem: Schema.Literal("missing", "extra", "different"),
  columns: Schema.optionalWith(Schema.Array(Schema.String), { exact: true })
})

/** What is wrong at one key. */
export type Finding = typeof Finding.Type

/** An empty list of the keys at which a replica differs from its source. */
export const makeFindings = (database: SinkDatabase) => temporaryMap(database, Finding)

/** The keys at which a replica differs from its source. */
export type Findings = Effect.Effect.Success<ReturnType<typeof makeFindings>>
