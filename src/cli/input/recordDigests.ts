import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createHash } from "node:crypto"
import { copyBytes } from "../../internal/bytes.js"
import { reportProgress } from "../../internal/progress.js"
import type { FeedEntity } from "../../model/Entity.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import { Replicator } from "../../replication/Replicator.js"

/** The SHA-256 of a record's type and bytes. Nobody can make two records that share one. */
export const digestOf = (body: MemoryBody): string =>
  createHash("sha256").update(`${body.contentType}\n`).update(body.bytes()).digest("binary")

/** Reads a stream, and keeps the bodies of only some keys. The result is wrong for the keys in `unresolved`. */
const compareOnce = Effect.fnUntraced(
  function*(url: string, wanted: ReadonlyMap<string, string>, keepsBody: (key: string) => boolean) {
    const matches = new Map<string, boolean>()
    const bodies = new Map<string, MemoryBody>()
    const unresolved = new Set<string>()
    const note = (records: ReadonlyMap<string, MemoryBody | undefined>) => {
      for (const [key, body] of records) {
        if (body) matches.set(key, wanted.get(key) === digestOf(body))
        else matches.delete(key)
        // A copy, so that a small record does not keep a whole network chunk alive.
        if (body && keepsBody(key)) bodies.set(key, wrapBytes(copyBytes(body.pieces()), body.contentType))
        else bodies.delete(key)
      }
    }
    const canResolve = ({ header: { key, operation } }: FeedEntity) => {
      if (operation !== "PATCH" || key === undefined || keepsBody(key)) return true
      unresolved.add(key)
      return false
    }
    yield* Stream.runForEach(
      Replicator.events(url),
      Effect.fnUntraced(function*(event) {
        if (event._tag === "SnapshotStarted") {
          matches.clear()
          bodies.clear()
        }
        if (event._tag !== "Records" && event._tag !== "Changes") return
        note(
          event._tag === "Records"
            ? yield* resolveRecords({}, event.entities)
            : yield* resolveChanges({}, event.entities.filter(canResolve), () => Effect.succeed(bodies))
        )
        yield* reportProgress("records compared", event.entities.length)
      })
    )
    return { matches, unresolved }
  }
)

/**
 * Says for each key of a stream whether its record has the wanted digest. A patch cannot be applied to a digest, so a
 * stream that has patches is read again, with the bodies of the patched keys.
 */
export const compareDigests = Effect.fnUntraced(function*(url: string, wanted: ReadonlyMap<string, string>) {
  const first = yield* compareOnce(url, wanted, () => false)
  if (first.unresolved.size === 0) return first.matches
  const second = yield* compareOnce(url, wanted, (key) => first.unresolved.has(key))
  if (second.unresolved.size === 0) return second.matches
  // Someone is patching further keys meanwhile.
  return (yield* compareOnce(url, wanted, () => true)).matches
})
