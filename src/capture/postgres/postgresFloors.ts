import type { Database } from "../../database/Database.js"
import { quoteText } from "../../database/names.js"
import { makeQueueFloors, type Queue } from "../../database/postgres/queueFloors.js"
import type { CaptureDialect } from "../internal/CaptureDialect.js"

const queueOf = (pending: string): Queue => ({
  name: pending,
  sequence: `pg_get_serial_sequence(${quoteText(pending)}, 'id')`,
  tables: [pending],
  oldest: (floor) => `SELECT id FROM ${pending} WHERE id >= ${floor} ORDER BY id LIMIT 1`
})

/** Keeps a floor for each pending table, so that no read passes over the rows that have been carried. */
export const postgresFloors = (database: Database): CaptureDialect["pendingStarts"] => {
  const findStarts = makeQueueFloors(database)
  return (tables) => findStarts(tables.map(queueOf))
}
