import * as Chunk from "effect/Chunk"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { NewRecord } from "../../model/Entity.js"
import type { Loaded } from "../../model/internal/bodyMemory.js"
import type { TableDescription } from "../../model/TableDescription.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { checkChanges, entityLimits, normalHeaders } from "../../wire/entities/entityCheck.js"
import type { PageItem } from "../../wire/entities/entityWriter.js"
import { assignPages } from "../append/assignPages.js"
import { sweepSnapshots } from "../cleanup/sweep.js"
import type { EntityLimitOptions, GraceOptions, PageLimitOptions, StreamOptions } from "../LogOptions.js"
import { snapshotTailOf } from "../streams/streamAccess.js"
import { checkSnapshotOffset, publishDraft, withDraft } from "./snapshotDraft.js"
import { fixPosition, makePageCutter } from "./snapshotPages.js"

/** Whether a snapshot of the user's own records may hold something that a replica cannot get from the feed. */
const isUnexplained = (snapshot: SnapshotRecord, latest: SnapshotRecord | undefined) =>
  !latest?.isSeeded || (latest.offset === snapshot.offset && latest.fingerprint !== snapshot.fingerprint)

/** Where a snapshot of the user's records stands, and on what terms it is published. */
export interface Production<E> {
  /** Defaults to the feed's end just before the records are read. */
  readonly offset?: number | undefined
  readonly reset?: boolean | undefined
  readonly table?: TableDescription
  /** The records start with the descriptions of many tables. */
  readonly describesTables?: boolean
  /** Sees the stream under its lock, and may refuse. */
  readonly check?: (stream: StreamRecord) => Effect.Effect<void, E>
}

/** Takes the feed's offset, stores the records page by page, and publishes them. */
export const produceSnapshot = Effect.fnUntraced(function*<E, R, E2 = never>(
  store: Repositories,
  options: StreamOptions & PageLimitOptions & EntityLimitOptions & GraceOptions,
  records: Stream.Stream<NewRecord, E, R>,
  { check = () => Effect.void, describesTables, offset, reset = false, table }: Production<E2>
) {
  const name = options.stream
  const limits = entityLimits(options)
  yield* sweepSnapshots(store)
  const { position, stream } = yield* fixPosition(store, options, name, offset)
  const now = yield* Clock.currentTimeMillis
  const itemOf = ({ body, extraHeaders, key, lastModified }: Loaded<NewRecord>): PageItem => ({
    header: { key, extraHeaders: normalHeaders(extraHeaders) },
    epochMillis: Math.min(lastModified?.epochMillis ?? now, now),
    body
  })
  const decide = (current: StreamRecord) =>
    Effect.as(
      Effect.zipRight(check(current), checkSnapshotOffset(current, position.offset, snapshotTailOf(current))),
      undefined
    )

  return yield* withDraft(
    store,
    stream,
    position,
    Effect.fnUntraced(function*(draft) {
      const pages = makePageCutter(draft, options, {
        isCompared: table === undefined && !describesTables,
        describesTables
      })
      yield* Stream.runForEachChunk(
        records,
        (chunk) =>
          Effect.flatMap(
            checkChanges(Chunk.toReadonlyArray(chunk), limits, "snapshot"),
            (checked) => pages.write(checked.map(itemOf))
          )
      )
      const snapshot = { ...yield* pages.finish, isSeeded: true, table, describesTables }
      // The records may hold changes that were published during the read, which the snapshot's mark has to cover.
      yield* assignPages(store, options, name)
      return yield* publishDraft(
        store,
        name,
        snapshot,
        options,
        decide,
        (latest) => reset || isUnexplained(snapshot, latest)
      )
    })
  )
})
