import * as Effect from "effect/Effect"
import { withStream } from "../../src/log/append/recovery.js"
import { saveStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import type { StreamRecord } from "../../src/storage/storedRecords.js"

/** Makes a stream one of many tables, or a captured one, without a database behind it. */
export const markStream = (name: string, marks: Pick<StreamRecord, "hasTables" | "isCaptured" | "behind">) =>
  Effect.flatMap(
    repositories,
    (store) => withStream(store, name, (stream) => saveStream(store, { ...stream, ...marks }))
  )
