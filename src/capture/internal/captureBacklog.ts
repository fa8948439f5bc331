import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { stamp } from "../../log/append/stampChanges.js"
import { UNSEEDED } from "../../log/streams/streamRecords.js"
import { InvalidInput } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { aboutTable } from "./capturedRows.js"
import { type Capture, capturesOf, type TableSignature } from "./CaptureSource.js"

/** Says what has happened to a captured table that its triggers cannot have recorded, if anything has. */
export const tableProblem = (capture: Capture, now: TableSignature | undefined): string | undefined => {
  const { columns, files, labels, shape } = capture.signature
  if (!now) return aboutTable(capture, "is gone, or its triggers are missing or disabled; run capture again").detail
  const isSame = now.shape === shape && (now.columns === columns || now.files === files)
    && labels.every((label) => now.labels.includes(label))
  return isSame ? undefined : aboutTable(capture, "has been altered, and has to be read again").detail
}

/** Whether a signature has changed at all, if only in harmless ways. */
export const hasDrifted = (capture: Capture, now: TableSignature | undefined): boolean =>
  JSON.stringify(now) !== JSON.stringify(capture.signature)

/** Takes a batch of a table's changes, or finds that the stream cannot go on. Call it in the stream's exclusive section. */
export const takeCaptured = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord) {
    const source = capturesOf(store)
    const capture = source && !stream.seeding ? yield* source.get(stream.name) : undefined
    if (!source || !capture) return {}
    const { changes, hasMore } = yield* source.take(capture)
    // Looked at afterwards, so that it covers every ALTER that was committed before one of these changes.
    const signature = yield* source.signature(capture)
    const detail = tableProblem(capture, signature)
    if (detail !== undefined) return yield* new InvalidInput({ detail })
    if (signature && hasDrifted(capture, signature)) yield* source.save({ ...capture, signature })
    return { fresh: stamp(changes, yield* Clock.currentTimeMillis, stream.timeFloor, new Set()), hasMore }
  },
  Effect.catchTag("InvalidInput", ({ detail }) => Effect.succeed({ update: { seeding: UNSEEDED, problem: detail } }))
)
