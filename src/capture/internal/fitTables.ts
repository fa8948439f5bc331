import * as Effect from "effect/Effect"
import type { StreamRecord } from "../../storage/storedRecords.js"
import type { Capture, CapturedTable, FittedTable } from "./Capture.js"
import type { TableToFit } from "./CaptureDialect.js"
import { aboutTable } from "./capturedRows.js"
import type { CaptureSource } from "./captureRegistry.js"

/** Adds what the catalog says now, which later looks at it are compared with. */
export const signed = Effect.fnUntraced(
  function*(source: CaptureSource, id: string, tables: ReadonlyArray<FittedTable>) {
    const states = yield* source.dialect.inspect([{ id, tables }])
    return yield* Effect.forEach(
      tables,
      (table, index): Effect.Effect<CapturedTable, ReturnType<typeof aboutTable>> => {
        const state = states[index]!
        if (state._tag !== "Watched") return aboutTable(table, "has lost its triggers; run capture again")
        return Effect.succeed({ ...table, signature: state.signature })
      }
    )
  }
)

/**
 * Installs the triggers of some of a capture's tables, or brings them up to date, and saves the capture. Call it in the
 * exclusive section of a stream that is, or is about to be, held or stopped.
 */
export const fitTables = Effect.fnUntraced(
  function*(source: CaptureSource, stream: StreamRecord, capture: Capture, toFit: ReadonlyArray<TableToFit>) {
    const fitted = yield* Effect.forEach(toFit, (table) => source.dialect.install(capture.id, table))
    const kept = capture.tables.filter(({ id }) => !toFit.some((table) => table.id === id))
    const tables = [...kept, ...yield* signed(source, capture.id, fitted)]
    // Readers take the description from the snapshot, so only a new snapshot can change it.
    const hasNewForm = JSON.stringify(tables[0]!.description) !== JSON.stringify(stream.snapshot?.table)
    const needsSeed = capture.needsSeed === true || hasNewForm
    if (capture.older && needsSeed) yield* source.dialect.older.drop(capture)
    const older = capture.older && !needsSeed ? "Backlog" : undefined
    const saved: Capture = { ...capture, tables, needsSeed, older }
    yield* source.save(saved)
    return saved
  }
)
