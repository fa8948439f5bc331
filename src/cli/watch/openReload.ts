// A reload is committed at the stream's head. But a reader that is slower than the publishers never gets there, and would
// never commit. So a reload also ends where the head was when its snapshot had been printed.
import * as Effect from "effect/Effect"
import { awaitPosition } from "../../consumer/stream/positionRequest.js"
import type { Http } from "../../http/internal/Http.js"
import type { Checkpoint } from "../../model/Checkpoint.js"

/** A reload whose snapshot has been printed, and whose `commit` has not. */
export interface OpenReload {
  /** The end of the last whole transaction that has been printed. */
  reached: Checkpoint
  /** The offset that is far enough, once the server has said it. */
  end?: number
}

/** Asks for the end in the background, since a stream that is behind holds that request. Without it, the head will do. */
export const openReload = Effect.fnUntraced(function*(http: Http, url: string, checkpoint: Checkpoint) {
  const reload: OpenReload = { reached: checkpoint }
  yield* awaitPosition(http, url, { checkpoint, follows: false }).pipe(
    Effect.tap(({ continues, offset }) => {
      if (continues) reload.end = Number(offset)
    }),
    Effect.ignore,
    Effect.interruptible,
    Effect.forkScoped
  )
  return reload
})

/** Whether the reload has all that the source had when its snapshot had been printed. */
export const isComplete = ({ end = Infinity, reached }: OpenReload): boolean =>
  reached._tag === "Offset" && reached.count >= end
