// A feed does not always hold all of its stream. A captured or seeded stream starts from a snapshot, and so does one
// whose history has been trimmed.
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { createHash } from "node:crypto"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { makeHttp, withReply } from "../../http/internal/Http.js"
import { retrying } from "../../http/internal/retry.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { Entity, FeedEntityHeader, SnapshotEntityHeader } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { ContentId } from "../../model/ids.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent } from "../../replication/ReplicatorTypes.js"
import { FIRST_GENERATION } from "../../wire/marks.js"
import { Header } from "../../wire/protocol.js"
import { ownStreamAt } from "./streamUrls.js"
import { report } from "./terminal.js"

/** An entity of a feed or of a snapshot. */
export type Printable = Entity<SnapshotEntityHeader & Partial<FeedEntityHeader> | SnapshotEntityHeader>

/** The stream of this library's server that a URL belongs to, with what the server says about it. */
const headOf = Effect.fnUntraced(function*(given: string, client: ClientOptions) {
  const url = yield* ownStreamAt(given, client)
  if (url === undefined) return undefined
  const http = (yield* makeHttp(client))(url)
  const head = withReply(http.open({ url, method: "HEAD" }), (reply) => Effect.succeed(reply.headers))
  return { url, headers: yield* retrying(http.settings.retry, head) }
})

/** Says on stderr if the feed leaves out what its stream starts from. Another producer's feed cannot tell. */
export const warnOfSnapshot = Effect.fnUntraced(function*(given: string, client: ClientOptions) {
  const { headers } = (yield* headOf(given, client)) ?? {}
  if (headers?.[Header.snapshotOffset] === undefined) return
  const isSeeded = (headers[Header.feedGeneration] ?? FIRST_GENERATION) !== FIRST_GENERATION
  if (isSeeded || Number(headers[Header.retainedOffset]) > 0) {
    report("This stream starts from a snapshot, whose records are not printed. Add --whole to print them first.")
  }
})

/** A snapshot's record as a PUT. Its ID is the same each time, so that publishing it again adds nothing. */
const asPut = (snapshot: string, { body, header }: Entity<SnapshotEntityHeader>): Printable => {
  if (header.key === undefined) return { body, header }
  const digest = createHash("sha256").update(JSON.stringify([snapshot, header.key])).digest("base64url")
  return { body, header: { ...header, operation: "PUT", contentId: ContentId(digest) } }
}

const nameOf = (position: Checkpoint | undefined) =>
  position?._tag === "Offset" ? `${position.feedId} ${position.generation} ${position.count}` : ""

/** All of a stream: its feed if that is whole, and otherwise its latest snapshot and the changes after that. */
export const wholeStream = (given: string, client: ClientOptions, follow: boolean) =>
  Stream.unwrap(Effect.gen(function*() {
    const head = yield* headOf(given, client)
    const feedId = head?.headers[Header.feedId]
    if (!head || feedId === undefined) {
      return yield* new InvalidInput({ detail: "--whole needs a stream; use snapshot and feed for another producer's" })
    }
    let snapshot = ""
    let hasPrinted = false
    const entitiesOf = (event: ReplicaEvent): Effect.Effect<ReadonlyArray<Printable>, InvalidInput> => {
      if (event._tag === "SnapshotStarted") {
        if (hasPrinted) return new InvalidInput({ detail: "the stream has a new start since this began; start again" })
        snapshot = nameOf(event.position)
        report("This stream starts from a snapshot. Publish this only to a new stream, or to a copy of that snapshot.")
      }
      if (event._tag !== "Records" && event._tag !== "Changes") return Effect.succeed([])
      hasPrinted = true
      return Effect.succeed(
        event._tag === "Changes" ? event.entities : event.entities.map((record) => asPut(snapshot, record))
      )
    }
    // A replica at the very beginning is sent to the snapshot exactly if the feed is not enough.
    const checkpoint: Checkpoint = { _tag: "Offset", feedId, count: 0, generation: FIRST_GENERATION }
    return Stream.mapConcatEffect(Replicator.events(head.url, { checkpoint, follow }), entitiesOf)
  })).pipe(Stream.provideSomeLayer(Replicator.layer({ ...client, networkConcurrency: 1 })))
