import * as Effect from "effect/Effect"
import { type RepositoryError, StreamError } from "../model/errors.js"
import type { StreamRecord } from "../storage/records.js"
import type { Repositories } from "../storage/Store.js"
import { withStream } from "./commit.js"
import { pageAtOffset } from "./logReads.js"
import { saveStream } from "./streamRecords.js"

/**
 * Stops serving what lies before an offset, which the latest snapshot must cover. The feed loses whole pages only, and
 * never its newest. `removeGarbage` then frees their space.
 */
export const advanceRetention = (
  store: Repositories,
  name: string,
  offset: number
): Effect.Effect<StreamRecord, StreamError | RepositoryError> =>
  withStream(store, name, (stream) =>
    Effect.gen(function*() {
      const refuse = (reason: "Gone" | "Conflict", detail: string) => new StreamError({ stream: name, reason, detail })
      if (offset < stream.retainedOffset) return yield* refuse("Gone", "retention cannot move back")
      if (stream.snapshot === undefined || offset > stream.snapshot.offset) {
        return yield* refuse("Conflict", "retention cannot pass the latest snapshot; publish one that covers it")
      }
      if (offset === stream.retainedOffset) return stream
      const firstPage = (yield* pageAtOffset(store, stream, offset)).id
      return yield* saveStream(store, { ...stream, retainedOffset: offset, firstPage })
    }))
