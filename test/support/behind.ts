import * as Effect from "effect/Effect"
import { withStream } from "../../src/log/append/recovery.js"
import { saveStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"

/** Says that the stream `a/b` is behind, or with undefined that it has caught up. */
export const setBehind = (behind: string | undefined) =>
  Effect.flatMap(
    repositories,
    (store) => withStream(store, "a/b", (stream) => saveStream(store, { ...stream, behind }))
  )
