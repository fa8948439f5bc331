// The side of a comparison (compareTables.ts) that is in the log: one stream, or all the tenants of a bucket. Their
// records get the keys that the capture knows them by.

import * as Effect from "effect/Effect"
import { readFrom } from "../../log/read/logReads.js"
import { readSnapshotAndFeed } from "../../log/snapshots/compact.js"
import { requireStream } from "../../log/streams/streamRecords.js"
import { hasHead } from "../../log/streams/tenantStreams.js"
import { type RepositoryError, StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type StreamRecord, tailOf, withStagedShown } from "../../storage/storedRecords.js"
import type { PageItem } from "../../wire/entities/entityWriter.js"
import { isDescriptionKey } from "../../wire/tableKeys.js"
import type { Capture } from "../internal/Capture.js"
import type { CaptureSource } from "../internal/captureRegistry.js"
import { keyInTenant } from "../internal/tenantKeys.js"
import { descriptionRecords } from "../tables/descriptions.js"
import { eachTenant } from "../tenants/bucketStreams.js"

type Step = Effect.Effect<void, StreamError | RepositoryError>

/** Takes records in the order of their stream, and the function that gives the capture's key for each one's. */
export type NoteRecords = (items: ReadonlyArray<PageItem>, keyOf: (key: string) => string) => Step

/** In a bucket of one table, a row's key may look like that of a description. */
const isDescriptionIn = ({ hasTables }: StreamRecord, key: string) => hasTables === true && isDescriptionKey(key)

const keyMakerFor = (stream: StreamRecord) => {
  const tenant = stream.name.slice(stream.name.indexOf("/") + 1)
  return (key: string) => hasHead(stream) && !isDescriptionIn(stream, key) ? keyInTenant(tenant, key) : key
}

const seededAgain = (stream: string) =>
  new StreamError({
    stream,
    reason: "Conflict",
    detail: "it was seeded again while it was being compared with its table"
  })

/**
 * Hands over all records as far as they reach now, staged or not. It gives a function that hands over the keys that
 * have changed since.
 */
export const readStreamSide = Effect.fnUntraced(
  function*(store: Repositories, source: CaptureSource, capture: Capture, note: NoteRecords) {
    const before = yield* requireStream(store, capture.stream)
    const reached = new Map<string, { readonly tail: number; readonly generation: string | undefined }>()
    const eachStream = (first: StreamRecord, use: (stream: StreamRecord) => Step) => {
      const useAll = (stream: StreamRecord) => use(withStagedShown(stream))
      return Effect.zipRight(useAll(first), first.tenants ? eachTenant(store, source, first, useAll) : Effect.void)
    }

    yield* eachStream(before, (stream) => {
      reached.set(stream.name, { tail: tailOf(stream), generation: stream.snapshot?.generation })
      const keyOf = keyMakerFor(stream)
      // A bucket's descriptions are compared once, in its head.
      const isCompared = ({ header }: PageItem) => !hasHead(stream) || !isDescriptionIn(stream, header.key!)
      return readSnapshotAndFeed(store, stream, () => Effect.void, (items) => note(items.filter(isCompared), keyOf))
    })

    return Effect.fnUntraced(function*(noteChanged: (keys: ReadonlyArray<string>) => Step) {
      const now = yield* requireStream(store, capture.stream)
      if (now.id !== before.id) return yield* seededAgain(now.name)
      const templates = [before.snapshot?.generation, now.snapshot?.generation]
      if (now.tenants && templates[0] !== templates[1]) {
        yield* noteChanged(descriptionRecords(capture).map(({ key }) => key))
      }
      yield* eachStream(
        now,
        Effect.fnUntraced(function*(stream) {
          const known = reached.get(stream.name)
          // A head's template changes with its descriptions, and a new tenant starts from one.
          const expected = known && !stream.tenants ? [known.generation] : templates
          if (!expected.includes(stream.snapshot?.generation)) return yield* seededAgain(now.name)
          const keyOf = keyMakerFor(stream)
          for (let offset = known?.tail ?? 0; offset < tailOf(stream);) {
            const entities = yield* readFrom(store, stream, offset)
            yield* noteChanged(entities.map(({ header }) => keyOf(header.key!)))
            offset += entities.length
          }
        })
      )
    })
  }
)
