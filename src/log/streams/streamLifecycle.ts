import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { JSON_TYPE } from "../../model/Body.js"
import type { Change } from "../../model/Entity.js"
import { InvalidInput, type RepositoryError, type StreamError } from "../../model/errors.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { contentTypeProblem } from "../../wire/entities/entityCheck.js"
import { commit } from "../append/commit.js"
import { recover, withStream } from "../append/recovery.js"
import { stamp } from "../append/stampChanges.js"
import type { PageLimitOptions, StreamOptions } from "../LogOptions.js"
import { refuseIfHasSource } from "./streamAccess.js"
import { checkStreamName } from "./streamName.js"
import {
  findEvenIfExpired,
  findStream,
  isExpired,
  newStream,
  saveStream,
  type StreamConfig,
  touched
} from "./streamRecords.js"

/** What a new stream starts with. */
export interface InitialContent {
  readonly changes: ReadonlyArray<Change>
  readonly closed: boolean
  readonly limits: PageLimitOptions
}

/** Creates a stream with its first content, as one step, unless it exists. `check` may refuse that. */
export const createStream = <E = never>(
  store: Repositories,
  name: string,
  config: StreamConfig,
  initial?: InitialContent,
  check: (existing: StreamRecord | undefined) => Effect.Effect<void, E> = () => Effect.void
): Effect.Effect<{ readonly stream: StreamRecord; readonly created: boolean }, E | RepositoryError> =>
  store.coordinator.exclusive([name])(Effect.gen(function*() {
    const now = yield* Clock.currentTimeMillis
    const existing = yield* findEvenIfExpired(store, name)
    const live = existing && !isExpired(existing, now) ? existing : undefined
    yield* check(live)
    if (live) return { stream: yield* recover(store, live), created: false }
    if (existing) yield* saveStream(store, { ...existing, deleted: true })
    // The journal saves the record early. It says "deleted" until the commit point, so a crash leaves no half-made stream.
    const stream = yield* commit(
      store,
      initial?.limits ?? {},
      { ...newStream(name, config, now), deleted: true },
      {
        pending: [],
        fresh: stamp(initial?.changes ?? [], now, -1, new Set()),
        hasMore: false,
        update: { deleted: false, closed: initial?.closed ?? false }
      }
    )
    return { stream, created: true }
  }))

/** Makes sure that a producer's stream exists and holds no half-made write. */
export const ensureStream = Effect.fnUntraced(
  function*(store: Repositories, options: StreamOptions, seeding?: StreamRecord["seeding"], hasTables?: boolean) {
    const { contentType = JSON_TYPE, stream: name } = options
    yield* checkStreamName(name)
    const problem = contentTypeProblem(contentType)
    if (problem !== undefined) return yield* new InvalidInput({ detail: problem })
    const existing = yield* findStream(store, name)
    if (!existing || existing.journal) yield* createStream(store, name, { contentType, seeding, hasTables })
  }
)

/** Frees a stream's name, once the transactions that have published to it have ended. The sweeper removes its data. */
export const deleteStream = <E>(
  store: Repositories,
  name: string,
  check: (stream: StreamRecord) => Effect.Effect<void, E>
): Effect.Effect<void, E | StreamError | RepositoryError> =>
  Effect.asVoid(
    withStream(
      store,
      name,
      (stream) =>
        Effect.all([
          check(stream),
          refuseIfHasSource(stream),
          Effect.suspend(() => saveStream(store, { ...stream, deleted: true }))
        ]),
      { isClosing: true }
    )
  )

/** Renews a sliding expiry for a read. */
export const touchStream = (
  store: Repositories,
  stream: StreamRecord
): Effect.Effect<void, StreamError | RepositoryError> =>
  stream.ttlSeconds === undefined ? Effect.void : Effect.flatMap(
    Clock.currentTimeMillis,
    (now) =>
      touched(stream, now) === stream
        ? Effect.void
        : Effect.asVoid(withStream(store, stream.name, (current) => saveStream(store, touched(current, now))))
  )
