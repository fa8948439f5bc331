import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { quoteText } from "../../database/names.js"
import { makeQueueFloors, type Queue } from "../../database/postgres/queueFloors.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"
import { makePendingVacuum } from "./postgresVacuum.js"

const queueOf = (pending: string): Queue => ({
  name: pending,
  sequence: `pg_get_serial_sequence(${quoteText(pending)}, 'id')`,
  tables: [pending],
  oldest: (floor) => `SELECT id FROM ${pending} WHERE id >= ${floor} ORDER BY id LIMIT 1`
})

/** Keeps a floor for each pending table, so that no read passes over the rows that have been carried, and clears those away. */
export const postgresFloors = (database: Database): Pick<CaptureDialect, "pendingStarts" | "reclaimSpace"> => {
  const findStarts = makeQueueFloors(database)
  const vacuum = makePendingVacuum(database)
  return {
    pendingStarts: (tables) =>
      Effect.tap(findStarts(tables.map(queueOf)), (starts) => {
        for (const [index, table] of tables.entries()) vacuum.note(table, starts[index]!)
      }),
    reclaimSpace: vacuum.run
  }
}
