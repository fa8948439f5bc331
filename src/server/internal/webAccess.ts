import * as Effect from "effect/Effect"
import { findStream } from "../../log/streams/streamRecords.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"

// Without `corsOrigins`, any web page may read a stream, unless that holds a captured database. Which it is shows only in
// the stream's record. A read has loaded that anyway, and the answer must go by the very record that it was made from,
// so a request notes the records that it sees. The store is asked only if it has seen none.

/** Whether a stream is closed to web pages unless their origin is named. `capture --drop` leaves its rows, so it stays so. */
export const isClosedToWeb = ({ hasTables, isCaptured, isTenant, snapshot, tenants }: StreamRecord): boolean =>
  isTenant === true || tenants !== undefined
  || (hasTables === true && (isCaptured === true || snapshot?.describesTables === true))

/** Finds out whether one request's answer is about a stream that is closed to web pages. */
export class WebAccess {
  private names: ReadonlyArray<string> = []
  private hasSeen = false
  private hasSeenClosed = false
  /** False while the client may not know whether the stream exists, which the headers would tell it. */
  goesByStream: boolean

  constructor(goesByStream: boolean) {
    this.goesByStream = goesByStream
  }

  /** Names the streams that the answer is about. */
  concerns(names: ReadonlyArray<string>): void {
    this.names = names
  }

  /** Notes a record that the answer may be made from. */
  see(stream: StreamRecord): void {
    this.hasSeen = true
    this.hasSeenClosed ||= isClosedToWeb(stream)
  }

  /** `ifUnknown` is the result if the store does not answer. */
  isClosed(store: Repositories, ifUnknown: boolean): Effect.Effect<boolean> {
    if (this.hasSeen) return Effect.succeed(this.hasSeenClosed)
    const isClosed = (name: string) =>
      Effect.map(findStream(store, name), (stream) => stream !== undefined && isClosedToWeb(stream))
    return Effect.orElseSucceed(Effect.exists(this.names, isClosed), () => ifUnknown)
  }
}
