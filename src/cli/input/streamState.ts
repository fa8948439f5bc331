import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schedule from "effect/Schedule"
import * as Stream from "effect/Stream"
import { FeedConsumer } from "../../consumer/FeedConsumer.js"
import { SnapshotConsumer } from "../../consumer/SnapshotConsumer.js"
import type { StreamInfo } from "../../consumer/StreamClientTypes.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import type { Body } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { MemoryBody } from "../../model/internal/bodyMemory.js"
import { Offset } from "../../model/Offset.js"
import { StartFrom } from "../../model/StartFrom.js"
import { ReplicaSink } from "../../replication/ReplicaSink.js"
import { Replicator } from "../../replication/Replicator.js"
import { under } from "../../wire/protocol.js"

/** Reads a stream's records into memory. */
export const recordsOfStream = (url: string) =>
  Effect.flatMap(ReplicaSink.memory(), (sink) => Effect.zipRight(Replicator.run(url, sink), sink.records))

/** Whether a record is already what a change would make it. */
export const isUnchangedBy = (held: Body | undefined, { body, operation = "PUT" }: Change): boolean =>
  operation === "PUT" && held instanceof MemoryBody && body instanceof MemoryBody
  && held.contentType === body.contentType && Buffer.compare(held.bytes(), body.bytes()) === 0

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
