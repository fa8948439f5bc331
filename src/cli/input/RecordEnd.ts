import { BACKSLASH, CLOSE_ARRAY, CLOSE_OBJECT, OPEN_ARRAY, OPEN_OBJECT, QUOTE } from "../../wire/jsonScanner.js"

/**
 * Finds where an object, array or string ends, a chunk at a time. It follows only quotes and brackets, so it keeps no
 * bytes and looks at each once. Whether they are valid JSON is for the scanner to say.
 */
export class RecordEnd {
  /** The record's bytes so far. */
  length = 0
  isFound = false
  private depth = 0
  private isInString = false
  /** 1 if the last chunk ended in a backslash, whose character is still to be skipped. */
  private skipped = 0

  /** Takes the next bytes. The first must be the record's first. */
  write(chunk: Uint8Array): void {
    let { depth, isFound, isInString } = this
    let at = this.skipped
    for (; at < chunk.length && !isFound; at++) {
      const byte = chunk[at]!
      if (byte === QUOTE) isInString = !isInString
      else if (isInString) at += byte === BACKSLASH ? 1 : 0
      else if (byte === OPEN_OBJECT || byte === OPEN_ARRAY) depth++
      else if (byte === CLOSE_OBJECT || byte === CLOSE_ARRAY) depth--
      isFound = depth === 0 && !isInString
    }
    this.length += Math.min(at, chunk.length)
    this.skipped = Math.max(0, at - chunk.length)
    this.depth = depth
    this.isInString = isInString
    this.isFound = isFound
  }
}
