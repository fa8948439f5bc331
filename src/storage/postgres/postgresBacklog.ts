// An entity that gets a page leaves its entry in the backlog's index, and under a long transaction that is never cleared
// away. So while there is one, a backlog is read from a floor (database/postgres/queueFloors.ts). That takes more
// statements, which an assignment is spared at other times.

import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { reading } from "../../database/postgres/localSettings.js"
import { watchLongTransactions } from "../../database/postgres/longTransactions.js"
import { type FindStarts, makeQueueFloors, type Queue } from "../../database/postgres/queueFloors.js"
import type { StreamId } from "../../model/ids.js"
import { type Dialect, UNASSIGNED, WHOLE_BACKLOG } from "../sql/Dialect.js"

/** The planner takes a backlog to be short, and would as soon sort it from the index on pages, which knows no floor. */
const IN_INDEX_ORDER = ["enable_sort = off", "enable_seqscan = off", "enable_bitmapscan = off", "jit = off"]

/** The parts of the dialect that keep floors. `nameOf` gives the name of a table or a sequence as SQL. */
export const postgresBacklog = (
  database: Database,
  nameOf: (name: string) => string
): Pick<Dialect, "readBacklog" | "noteReturn"> => {
  const tables = [nameOf("entity"), nameOf("run")]
  const isHeldBack = watchLongTransactions(database)
  let floors: FindStarts | undefined

  const queueOf = (stream: StreamId): Queue => ({
    name: String(stream),
    sequence: `'${nameOf("arrival")}'`,
    // An entity that loses its page keeps its arrival, which may be below any process's floor.
    version: `pg_sequence_last_value('${nameOf("returns")}')`,
    tables,
    oldest: (floor) => {
      const firsts = tables.map((
        table
      ) => `(SELECT arrival FROM ${table} WHERE page = ${UNASSIGNED} AND stream = ${stream} AND arrival >= ${floor}
          ORDER BY arrival NULLS FIRST LIMIT 1)`)
      return `SELECT least(${firsts.join(", ")})`
    }
  })

  return {
    readBacklog: Effect.fnUntraced(function*(stream, read) {
      if (yield* database.inUserTransaction) return yield* read(WHOLE_BACKLOG)
      // Floors that have not been checked for a while are not used again.
      floors = (yield* isHeldBack) ? floors ?? makeQueueFloors(database) : undefined
      if (!floors) return yield* read(WHOLE_BACKLOG)
      const readFromFloor = Effect.flatMap(
        floors([queueOf(stream)]),
        ([start]) => read(["arrival IS NULL", `arrival >= ${start!.floor}`])
      )
      return yield* reading(database, IN_INDEX_ORDER, readFromFloor)
    }),
    noteReturn: database.run(`SELECT nextval('${nameOf("returns")}')`)
  }
}
