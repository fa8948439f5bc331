import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import type { Checkpoint } from "../../model/Checkpoint.js"
import { aboutCopy } from "./copyTypes.js"
import type { ColumnDialect } from "./dialects/ColumnDialect.js"

const Table = Schema.Struct({ schema: Schema.String, table: Schema.String })
/** A store of format 2 names one table, and a later one lists them. */
const decodeCapture = Schema.decodeUnknownOption(
  Schema.parseJson(Schema.Union(Schema.Struct({ tables: Schema.Array(Table) }), Table))
)

const tablesIn = (record: unknown) =>
  Option.match(decodeCapture(record), {
    onNone: () => [],
    onSome: (capture) => "tables" in capture ? capture.tables : [capture]
  })

/**
 * Refuses a table that the stream is captured from, where each write would come back as a change and could undo a later
 * one. A capture's store is in its table's database, so that is where the stream's ID would be found.
 */
export const refuseSelfCopy = Effect.fnUntraced(
  function*(dialect: ColumnDialect, table: string, position: Checkpoint | undefined) {
    if (position?._tag !== "Offset") return
    for (const prefix of yield* dialect.storePrefixes) {
      const captures = yield* dialect.query(
        `SELECT s.id, c.record FROM ${prefix}capture AS c JOIN ${prefix}stream AS s ON s.name = c.stream`
      )
      const record = captures.find(([id]) => Number(id).toString(36) === position.feedId)?.[1]
      for (const captured of tablesIn(record)) {
        const isSame = yield* dialect.isSameTable(table, captured.schema, captured.table)
        if (!isSame) continue
        return yield* aboutCopy(
          table,
          "is the one that this stream is captured from; copy it to another table or database"
        )
      }
    }
  }
)
