import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"

/** Counts bytes that an upload now holds, and waits while there is no room for more. */
export type Hold = (bytes: number) => Effect.Effect<void>

interface Upload {
  bytes: number
  readonly mayGoOn: Effect.Latch
}

/**
 * Bounds the bytes of all uploads in memory. Over the bound, only the oldest goes on, so that one always finishes; the
 * others are not read from, which slows their senders down. Each upload runs the returned effect once.
 */
export const makeUploadBudget = (maxBytes: number): Effect.Effect<Hold, never, Scope.Scope> => {
  const uploads = new Set<Upload>()
  let total = 0
  const oldest = () => uploads.values().next().value

  const begin = Effect.sync(() => {
    const upload: Upload = { bytes: 0, mayGoOn: Effect.unsafeMakeLatch(true) }
    uploads.add(upload)
    return upload
  })
  const end = (upload: Upload) =>
    Effect.sync(() => {
      uploads.delete(upload)
      total -= upload.bytes
      if (total <= maxBytes) uploads.forEach((other) => other.mayGoOn.unsafeOpen())
      else oldest()?.mayGoOn.unsafeOpen()
    })
  const holdFor = (upload: Upload): Hold => (bytes) =>
    Effect.suspend(() => {
      upload.bytes += bytes
      total += bytes
      if (total <= maxBytes || upload === oldest()) return Effect.void
      upload.mayGoOn.unsafeClose()
      return upload.mayGoOn.await
    })
  return Effect.map(Effect.acquireRelease(begin, end), holdFor)
}
