import { PageId, StreamId } from "../../model/ids.js"
import type { StreamRecord } from "../../storage/storedRecords.js"

/** The first 53 bits of these bytes, which is as many as a number holds exactly. */
export const streamIdFrom = (bytes: Uint8Array): StreamId =>
  StreamId(Number(new DataView(bytes.buffer, bytes.byteOffset).getBigUint64(0) >> 11n))

/** The record of a stream that has never been saved or written to. */
export const blankStream = (id: StreamId, name: string, contentType: string): StreamRecord => ({
  id,
  name,
  deleted: false,
  revision: 0,
  contentType,
  closed: false,
  timeFloor: -1,
  firstPage: PageId(0),
  firstStoredPage: PageId(0),
  retainedOffset: 0
})
