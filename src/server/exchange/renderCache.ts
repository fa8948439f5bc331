import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as FiberId from "effect/FiberId"
import type { RepositoryError, StreamError } from "../../model/errors.js"

/** Makes the bytes of a response. */
export type Rendering = Effect.Effect<Uint8Array, StreamError | RepositoryError>

/**
 * Renders once for all who ask. A key must always name the same content, as a page's boundary does, so an entry cannot go
 * stale; whether it may still be served is decided from the store on every request.
 */
export type RenderCache = (key: string, render: () => Rendering, options?: { readonly keep: boolean }) => Rendering

const ENTRY_OVERHEAD = 256

/** Smaller renderings are not worth tracking once the cache has dropped them. */
const SHARED_FROM_BYTES = 64 * 1024

/**
 * A cache of at most `maxBytes`, which drops what was used longest ago. Effect's `Cache` counts entries, not bytes. What
 * it does not keep is still shared for as long as a response holds it, so stalled readers cost one copy between them.
 */
export const makeRenderCache = (maxBytes: number): RenderCache => {
  const kept = new Map<string, Uint8Array>()
  const underWay = new Map<string, Rendering>()
  const sizeOf = (bytes: Uint8Array) => bytes.buffer.byteLength + ENTRY_OVERHEAD
  let size = 0

  const inUse = new Map<string, WeakRef<Uint8Array>>()
  const collected = new FinalizationRegistry<string>((key) => {
    // The key may have been rendered again since.
    if (inUse.get(key)?.deref() === undefined) inUse.delete(key)
  })
  const share = (key: string, bytes: Uint8Array) => {
    if (bytes.length < SHARED_FROM_BYTES) return
    inUse.set(key, new WeakRef(bytes))
    collected.register(bytes, key)
  }

  const keep = (key: string, bytes: Uint8Array) => {
    if (sizeOf(bytes) > maxBytes) return
    kept.set(key, bytes)
    size += sizeOf(bytes)
    for (const [oldKey, old] of kept) {
      if (size <= maxBytes) break
      kept.delete(oldKey)
      size -= sizeOf(old)
    }
  }

  return (key, render, options) =>
    Effect.uninterruptibleMask((restore) => {
      const bytes = kept.get(key)
      if (bytes) {
        // A Map keeps the order of insertion, so this makes the entry the last to be dropped.
        kept.delete(key)
        kept.set(key, bytes)
        return Effect.succeed(bytes)
      }
      const shared = inUse.get(key)?.deref()
      if (shared) return Effect.succeed(shared)
      const started = underWay.get(key)
      if (started) return restore(started)
      // Others wait for this rendering, so it goes on even if its own request is dropped.
      const result = Deferred.unsafeMake<Uint8Array, StreamError | RepositoryError>(FiberId.none)
      underWay.set(key, Deferred.await(result))
      return Effect.onExit(Effect.suspend(render), (exit) =>
        Effect.sync(() => {
          underWay.delete(key)
          if (Exit.isSuccess(exit)) share(key, exit.value)
          if (Exit.isSuccess(exit) && (options?.keep ?? true)) keep(key, exit.value)
          Deferred.unsafeDone(result, exit)
        }))
    })
}
