import * as Effect from "effect/Effect"
import type { IncomingMessage } from "node:http"
import type { Take } from "../../internal/gzip.js"
import { ConnectionLost, type DirectBody } from "../internal/directTransport.js"

/** How much of a body is taken from the socket before anyone reads it. */
const BYTES_AHEAD = 512 * 1024
/** So much is parsed at once, while it is still in the processor's cache. */
const STEP_BYTES = 256 * 1024

/** Gathers a response's bytes as they arrive. Its reader gets what one turn of the event loop has brought in one step. */
export const nodeBody = (message: IncomingMessage) => {
  let chunks: Array<Uint8Array> = []
  let bytes = 0
  let end: ConnectionLost | "done" | undefined
  let wake: (() => void) | undefined
  let scheduledWake: NodeJS.Immediate | undefined
  const wakeNow = () => {
    const waiting = wake
    clearImmediate(scheduledWake)
    wake = undefined
    scheduledWake = undefined
    waiting?.()
  }
  const notify = () => {
    if (wake && (end || bytes >= STEP_BYTES)) wakeNow()
    else if (wake) scheduledWake ??= setImmediate(wakeNow)
  }
  const finish = (how: NonNullable<typeof end>) => {
    end ??= how
    notify()
  }
  message.on("data", (chunk: Uint8Array) => {
    chunks.push(chunk)
    bytes += chunk.length
    if (bytes >= BYTES_AHEAD) message.pause()
    notify()
  })
  message.on("end", () => finish("done")).on("error", (error) => finish(new ConnectionLost(error)))
  message.on("close", () => finish(new ConnectionLost("the connection was lost")))

  /** The next chunks, or none at the end. */
  const pull = (idleMillis = Infinity): Effect.Effect<ReadonlyArray<Uint8Array>, ConnectionLost> =>
    Effect.suspend(() => {
      const taken = chunks
      if (taken.length === 0 && end) return end === "done" ? Effect.succeed(taken) : Effect.fail(end)
      if (taken.length === 0) {
        return Effect.async((resume) => {
          const cancel = afterSilence(idleMillis, () => {
            if (wake) finish(new ConnectionLost("it has gone silent", true))
          })
          wake = () => resume(Effect.zipRight(Effect.sync(cancel), pull(idleMillis)))
          return Effect.sync(cancel)
        })
      }
      chunks = []
      bytes = 0
      message.resume()
      return Effect.succeed(taken)
    })
  // A response that has arrived whole keeps its connection for the next request.
  const release = () => {
    if (message.complete) message.removeAllListeners("data").resume()
    else message.destroy()
  }
  const read: DirectBody["read"] = <E>(take: Take<E>, idleMillis: number) => {
    const loop: Effect.Effect<void, E | ConnectionLost> = Effect.flatMap(
      pull(idleMillis),
      (taken) => taken.length === 0 ? Effect.void : Effect.zipRight(take(taken), loop)
    )
    return Effect.ensuring(loop, Effect.sync(release))
  }
  return { pull, read, release }
}

/** Calls back after a time, but only once what has arrived meanwhile has been read. The result cancels that. */
export const afterSilence = (millis: number, callback: () => void): () => void => {
  let check: NodeJS.Immediate | undefined
  const afterPendingReads = () => {
    check = setImmediate(callback)
  }
  // A longer timer would fire at once.
  const timer = millis < 2 ** 31 ? setTimeout(afterPendingReads, millis) : undefined
  return () => {
    clearTimeout(timer)
    clearImmediate(check)
  }
}
