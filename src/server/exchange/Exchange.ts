import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Effect from "effect/Effect"
import type * as Scope from "effect/Scope"
import type { Outcome } from "../../log/append/appender.js"
import type { Append } from "../../log/append/appendRules.js"
import type { FoldOptions } from "../../log/LogOptions.js"
import { whyBehind } from "../../log/read/summary.js"
import { whyNotServed } from "../../log/streams/streamAccess.js"
import { touchStream } from "../../log/streams/streamLifecycle.js"
import { streamNotFound } from "../../log/streams/streamRecords.js"
import type { RepositoryError } from "../../model/errors.js"
import { Offset } from "../../model/Offset.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import { type StreamRecord, tailOf } from "../../storage/storedRecords.js"
import { behindHeader } from "../../wire/behind.js"
import { Header } from "../../wire/protocol.js"
import type { ServerSettings } from "../internal/serverSettings.js"
import type { WebAccess } from "../internal/webAccess.js"
import { type Answer, type AnswerHeaders, type Failure, flag, Refusal } from "./Answer.js"
import type { BacklogChecks } from "./backlogChecks.js"
import type { RequestCompaction } from "./compactionJobs.js"
import type { LiveReaders } from "./liveReaders.js"
import type { RenderCache } from "./renderCache.js"
import { RETRY_SOON } from "./responses.js"
import type { FindStream } from "./streamFinder.js"
import type { Hold } from "./uploadBudget.js"

/** What all requests to one router share. */
export interface Server {
  readonly store: Repositories
  readonly find: FindStream
  readonly settings: ServerSettings
  readonly options: FoldOptions
  readonly append: (stream: string, append: Append) => Effect.Effect<Outcome, RepositoryError>
  readonly backlogs: BacklogChecks
  readonly live: LiveReaders
  readonly cache: RenderCache
  readonly compact: RequestCompaction
  readonly uploads: Effect.Effect<Hold, never, Scope.Scope>
  readonly isStandby: boolean
  /** Whether followers may share their long polls through a cache. */
  readonly isLiveShared: boolean
  readonly wakeSweeper: () => void
  /** `Cache-Control` for what never changes, and for what must be revalidated. */
  readonly caching: { readonly forever: string; readonly revalidate: string }
}

/** One request to a stream. */
export interface Exchange {
  readonly server: Server
  readonly request: HttpServerRequest
  readonly isHead: boolean
  /** `bucket/stream`. */
  readonly name: string
  /** The stream's public URL. */
  readonly url: string
  /** The path's segments after the route's word. */
  readonly params: ReadonlyArray<string>
  readonly query: URLSearchParams
  readonly webAccess: WebAccess
}

/** Answers one route. Its scope closes once the response has been sent. */
export type Handler = (exchange: Exchange) => Effect.Effect<Answer, Failure, Scope.Scope>

/** The stream's ID as clients see it. */
export const feedIdOf = (stream: StreamRecord): string => stream.id.toString(36)

/** Whether a reader who has read up to an offset has all there is, in the stream and in its source. */
export const isUpToDate = (stream: StreamRecord, offset: number): boolean =>
  offset === tailOf(stream) && whyBehind(stream) === undefined

/** The headers that say where a reader now stands. Before the tail they do not change, so a cache may keep them. */
export const positionHeaders = (stream: StreamRecord, next: number, tail: number): AnswerHeaders => ({
  [Header.feedId]: feedIdOf(stream),
  [Header.nextOffset]: Offset.fromCount(next),
  [Header.upToDate]: flag(isUpToDate(stream, next)),
  ...next === tail && behindHeader(whyBehind(stream)),
  [Header.closed]: flag(next === tail && stream.closed)
})

/** Keeps a new replica from taking a stream that waits for its seed for an empty one. */
export const requireSeeded = (stream: StreamRecord): Effect.Effect<void, Refusal> => {
  const detail = whyNotServed(stream)
  return detail === undefined ? Effect.void : new Refusal({ status: 503, detail, headers: RETRY_SOON })
}

/** Keeps every reader from taking a stream that has stopped following its table for a current one. */
export const requireSound = (stream: StreamRecord): Effect.Effect<void, Refusal> =>
  stream.problem === undefined ? Effect.void : requireSeeded(stream)

/** The stream as a reader is told of it. A standby leaves the check of its backlog to the leader. */
export const streamToDescribe = ({ name, server, webAccess }: Exchange): Effect.Effect<StreamRecord, Failure> => {
  const found = server.find(name).pipe(
    Effect.filterOrFail((stream) => stream !== undefined, () => streamNotFound(name)),
    Effect.tap((stream) => webAccess.see(stream))
  )
  return server.isStandby ? found : Effect.flatMap(found, server.backlogs.checked)
}

/** Read as a stream, a bucket's head would be an empty copy of all its tenants. */
const NO_ROWS_IN_HEAD = "this name stands for the tenants of a bucket and has no rows; read one tenant's stream"

/** The stream that a read is for. A GET renews its sliding expiry. */
export const streamToRead = (exchange: Exchange): Effect.Effect<StreamRecord, Failure> => {
  const { isHead, server: { isStandby, store } } = exchange
  return Effect.tap(streamToDescribe(exchange), (stream): Effect.Effect<void, Failure> => {
    if (stream.tenants) return new Refusal({ status: 404, detail: NO_ROWS_IN_HEAD })
    return isHead || isStandby || stream.problem !== undefined ? requireSound(stream) : touchStream(store, stream)
  })
}
