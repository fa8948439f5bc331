import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { preparePublish } from "../../consumer/stream/writeRequests.js"
import type { WriteError } from "../../consumer/StreamClientTypes.js"
import type { Http } from "../../http/internal/Http.js"
import { bodySize, type Emit, fromBatches } from "../../internal/batchStream.js"
import { reportProgress } from "../../internal/progress.js"
import type { Offset } from "../../model/Offset.js"
import type { InputChange } from "./publishInput.js"

const RECORDS_PER_REQUEST = 10_000

/** About what a record adds to a request. */
export const requestBytes = ({ body, key = "" }: InputChange): number => body.contentLength + key.length + 200

/** As many changes from `first` on as make one request, and at least one. */
const nextBatch = (changes: ReadonlyArray<InputChange>, first: number, mostBytes: number) => {
  const lastEnd = Math.min(changes.length, first + RECORDS_PER_REQUEST)
  let bytes = requestBytes(changes[first]!)
  let end = first + 1
  for (; end < lastEnd; end++) {
    bytes += requestBytes(changes[end]!)
    if (bytes > mostBytes) break
  }
  return changes.slice(first, end)
}

/** Whether a server or a proxy has refused a request for its size. */
export const isTooLarge = (error: WriteError): boolean => error._tag === "HttpError" && error.status === 413

/** Sends changes in order, one request at a time, and counts those that have been published. */
export class Upload {
  published = 0
  nextOffset: Offset | undefined
  private lastLine = 0
  private sending: ReadonlyArray<InputChange> = []
  /** Shrinks when a request is refused as too large. */
  private mostBytes = 8 * 1024 * 1024

  constructor(private readonly http: Http, private readonly url: string) {}

  /** Publishes all of the input. The next request is written while the server works on one. */
  run<E, R>(input: Stream.Stream<ReadonlyArray<InputChange>, E, R>): Effect.Effect<void, E | WriteError, R> {
    // What is read while one request is under way goes into the next.
    const gathered = Stream.chunks(fromBatches((emit: Emit<InputChange>) => Stream.runForEach(input, emit), bodySize))
    const requests = fromBatches((emit: Emit<Effect.Effect<void, WriteError>>) =>
      Stream.runForEach(gathered, (chunk) => this.prepare(Chunk.toReadonlyArray(chunk), (request) => emit([request])))
    )
    return Stream.runForEach(requests, (request) => request)
  }

  /** What had been published when a failure came. */
  describeProgress(failure: { readonly _tag: string; readonly isTransient?: boolean }): string {
    const { lastLine, published, sending } = this
    const done = published === 1
      ? `The first record, on line ${lastLine}, was published`
      : `The first ${published} records, up to the one on line ${lastLine}, were published`
    if (sending.length === 0 || !failure.isTransient) {
      return published === 0 ? "Nothing was published." : `${done}; the rest were not.`
    }
    const unsure = `the ${sending.length} from line ${sending[0]!.line} may have been, all or none; the rest were not.`
    return published === 0 ? `No record is known to be published; ${unsure}` : `${done}; ${unsure}`
  }

  /** Cuts the changes from `first` on into requests, and hands each to `use`. */
  private prepare(
    changes: ReadonlyArray<InputChange>,
    use: (request: Effect.Effect<void, WriteError>) => Effect.Effect<void, WriteError>,
    first = 0
  ): Effect.Effect<void, WriteError> {
    if (first === changes.length) return Effect.void
    const batch = nextBatch(changes, first, this.mostBytes)
    return preparePublish(this.http, this.url, batch).pipe(
      Effect.flatMap((request) => use(this.send(batch, request))),
      Effect.flatMap(() => this.prepare(changes, use, first + batch.length))
    )
  }

  /** Runs a request. If it is refused as too large, its changes are sent in smaller ones. */
  private send(
    batch: ReadonlyArray<InputChange>,
    request: Effect.Effect<Offset, WriteError>
  ): Effect.Effect<void, WriteError> {
    const noteSending = Effect.sync(() => {
      this.sending = batch
    })
    return Effect.matchEffect(Effect.zipRight(noteSending, request), {
      onFailure: (error) => {
        if (!isTooLarge(error) || batch.length === 1) return Effect.fail(error)
        this.mostBytes = batch.reduce((sum, change) => sum + requestBytes(change), 0) / 2
        return this.prepare(batch, (smaller) => smaller)
      },
      onSuccess: (nextOffset) => {
        this.nextOffset = nextOffset
        this.sending = []
        this.published += batch.length
        this.lastLine = batch.at(-1)!.line
        return reportProgress("records published", batch.length)
      }
    })
  }
}
