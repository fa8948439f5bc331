import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** Counts bytes that an upload now holds, and waits while there is no room for more. */
export type Hold = (bytes: number) => Effect.Effect<void>

/**
 * Bounds the bytes of all uploads in memory. Over the bound, only the oldest goes on, so that one always finishes; the
 * others are not read from, which slows their senders down. Each upload runs the returned effect once.
 */
export const makeUploadBudget = (maxBytes: number): Effect.Effect<Hold, never, Scope.Scope> => {
  const uploads = new Set<{ bytes: number; readonly mayGoOn: Effect.Latch }>()
  let total = 0
  const oldest = () => uploads.values().next().value
  return Effect.acquireRelease(
    Effect.sync(() => {
      const upload = { bytes: 0, mayGoOn: Effect.unsafeMakeLatch(true) }
      uploads.add(upload)
      return upload
    }),
    (upload) =>
      Effect.sync(() => {
        uploads.delete(upload)
        total -= upload.bytes
        for (const waiting of total <= maxBytes ? uploads : [oldest()]) waiting?.mayGoOn.unsafeOpen()
      })
  ).pipe(Effect.map((upload) => (bytes) =>
    Effect.suspend(() => {
      upload.bytes += bytes
      total += bytes
      if (total <= maxBytes || upload === oldest()) return Effect.void
      upload.mayGoOn.unsafeClose()
      return upload.mayGoOn.await
    })
  ))
}
