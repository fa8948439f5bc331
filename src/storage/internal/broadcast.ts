import * as Effect from "effect/Effect"
import type { StoreEvent } from "../StoreEvent.js"

/** Hands a store's events to the listeners in this process. */
export const makeBroadcast = () => {
  const listeners = new Set<(event: StoreEvent) => void>()
  const emit = (event: StoreEvent): void => {
    for (const listener of listeners) listener(event)
  }
  return {
    emit,
    announce: (_tag: "Changed" | "Published", streams: ReadonlyArray<string>) =>
      Effect.sync(() => {
        for (const stream of streams) emit({ _tag, stream })
      }),
    subscribe: (listener: (event: StoreEvent) => void) =>
      Effect.asVoid(Effect.acquireRelease(
        Effect.sync(() => listeners.add(listener)),
        () => Effect.sync(() => listeners.delete(listener))
      ))
  }
}
