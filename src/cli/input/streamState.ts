import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { FeedConsumer } from "../../consumer/FeedConsumer.js"
import { SnapshotConsumer } from "../../consumer/SnapshotConsumer.js"
import type { StreamInfo } from "../../consumer/StreamClientTypes.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { EMPTY } from "../../internal/bytes.js"
import { type Body, JSON_TYPE } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { Offset } from "../../model/Offset.js"
import { StartFrom } from "../../model/StartFrom.js"
import { ReplicaSink } from "../../replication/ReplicaSink.js"
import { Replicator } from "../../replication/Replicator.js"
import { under } from "../../wire/protocol.js"
import type { InputChange } from "./publishInput.js"

/** Makes an empty copy of a stream in memory. Each run of the inner effect brings it up to date and gives its records. */
export const recordsOfStream = (url: string) =>
  Effect.map(ReplicaSink.memory(), (sink) => Effect.zipRight(Replicator.run(url, sink), sink.records))

/** Whether a record is already what a change would make it. */
export const isUnchangedBy = (held: Body | undefined, { body, operation = "PUT" }: Change): boolean =>
  operation === "PUT" && held instanceof MemoryBody && body instanceof MemoryBody
  && held.contentType === body.contentType && Buffer.compare(held.bytes(), body.bytes()) === 0

/** The changes that make a stream's records the wanted ones. Deletions come first, which suits a replica's unique indexes. */
export const differences = (held: ReadonlyMap<string, Body>, wanted: ReadonlyMap<string, InputChange>) => {
  const body = wrapBytes(EMPTY, JSON_TYPE)
  const deletions = [...held.keys()].filter((key) => !wanted.has(key)).map((key): InputChange => ({
    key,
    operation: "DELETE",
    body,
    line: 0
  }))
  // A content ID that the stream has seen would be skipped.
  const puts = [...wanted].filter(([key, change]) => !isUnchangedBy(held.get(key), change)).map(([, change]) =>
    change.contentId ? { ...change, contentId: undefined } : change
  )
  const added = puts.filter(({ key }) => !held.has(key!)).length
  return {
    changes: [...deletions, ...puts],
    counts: { added, changed: puts.length - added, deleted: deletions.length, unchanged: wanted.size - puts.length }
  }
}

/** Whether a stream's newest entity, or else its snapshot's first, has a key. A stream that cannot be read has none. */
export const hasKeys = (url: string, { nextOffset }: StreamInfo, client: ClientOptions) => {
  const tail = Number(nextOffset)
  const options = { ...client, retry: Schedule.stop, networkConcurrency: 1 }
  const newest = tail > 0
    ? FeedConsumer.streamEntities(under(url, "feed"), StartFrom.offset(Offset.fromCount(tail - 1)))
    : Stream.empty
  const first = Stream.flatMap(
    SnapshotConsumer.loadSnapshotIndex(under(url, "snapshot")),
    SnapshotConsumer.streamEntities
  )
  return Stream.runHead(Stream.concat(Stream.orElse(newest, () => Stream.empty), first)).pipe(
    Effect.match({ onFailure: () => false, onSuccess: Option.exists(({ header }) => header.key !== undefined) }),
    Effect.provide([FeedConsumer.layer(options), SnapshotConsumer.layer(options)])
  )
}
