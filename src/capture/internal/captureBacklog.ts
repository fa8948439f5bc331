import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { stamp } from "../../log/append/stampChanges.js"
import { InvalidInput } from "../../model/errors.js"
import type { SourceBatch } from "../../storage/internal/Source.js"
import type { StoredEntity, StreamRecord } from "../../storage/storedRecords.js"
import { aboutTable } from "./capturedRows.js"
import type { Capture, CaptureSource, TableSignature } from "./CaptureSource.js"

/** The problem of a capture whose table has no signature. */
export const missingTriggers = (capture: Capture): string =>
  aboutTable(capture, "is gone, or its triggers are missing or disabled; run capture again").detail

/** Says what has happened to a captured table that its triggers cannot have recorded, if anything has. */
const tableProblem = (capture: Capture, now: TableSignature | undefined): string | undefined => {
  const { columns, files, labels, shape } = capture.signature
  if (!now) return missingTriggers(capture)
  const isSame = now.shape === shape && (now.columns === columns || now.files === files)
    && labels.every((label) => now.labels.includes(label))
  return isSame ? undefined : aboutTable(capture, "has been altered, and has to be read again").detail
}

/** Whether a signature has changed at all, if only in harmless ways. */
export const hasDrifted = (capture: Capture, now: TableSignature | undefined): boolean =>
  JSON.stringify(now) !== JSON.stringify(capture.signature)

const entityBatch = (entities: ReadonlyArray<StoredEntity>, hasMore: boolean): SourceBatch => ({
  _tag: "Entities",
  entities,
  hasMore
})

/** Takes a batch of a table's changes, or finds that the stream cannot go on. Call it in the stream's exclusive section. */
export const takeCaptured = Effect.fnUntraced(
  function*(source: CaptureSource, stream: StreamRecord) {
    // While the stream waits for a seed, its changes stay pending.
    const capture = stream.seeding ? undefined : yield* source.get(stream.name)
    if (!capture) return entityBatch([], false)
    const { changes, hasMore } = yield* source.take(capture)
    // Looked at afterwards, so that it covers every ALTER that was committed before one of these changes.
    const signature = yield* source.signature(capture)
    const detail = tableProblem(capture, signature)
    if (detail !== undefined) return yield* new InvalidInput({ detail })
    if (signature && hasDrifted(capture, signature)) yield* source.save({ ...capture, signature })
    const now = yield* Clock.currentTimeMillis
    return entityBatch(stamp(changes, now, stream.timeFloor, new Set()), hasMore)
  },
  Effect.catchTag("InvalidInput", ({ detail }) => Effect.succeed<SourceBatch>({ _tag: "Stopped", problem: detail }))
)
