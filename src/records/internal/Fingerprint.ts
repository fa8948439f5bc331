import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import type { WritableHeader } from "../../wire/entities/entityWriter.js"

/** Mixes a 32-bit value so that each of its bits affects all bits of the result. */
const avalanche = (value: number) => {
  const mixed = Math.imul(value ^ (value >>> 16), 0x85ebca6b)
  return Math.imul(mixed ^ (mixed >>> 13), 0xc2b2ae35) ^ (mixed >>> 16)
}

/**
 * A 64-bit sum of records' hashes, which tells whether a snapshot repeats another in whatever order its rows were read.
 * Web Crypto would cost a promise for each record. Snapshots store it, so the arithmetic is part of the format.
 */
export class Fingerprint {
  private count = 0
  private sumLow = 0
  private sumHigh = 0
  private low = 0
  private high = 0

  add({ extraHeaders, key }: WritableHeader, body: MemoryBody): void {
    this.low = 0x243f6a88
    this.high = key === undefined ? 0x13198a2e : 0x03707344
    this.text(key ?? "")
    this.text(body.contentType)
    if (extraHeaders !== NO_HEADERS) {
      for (const name of Object.keys(extraHeaders).toSorted()) this.text(`${name}:${extraHeaders[name]}`)
    }
    const bytes = body.bytes()
    this.word(bytes.length)
    // Reading past the end gives undefined, which shifts as zero.
    for (let at = 0; at < bytes.length; at += 4) {
      this.word(bytes[at]! | (bytes[at + 1]! << 8) | (bytes[at + 2]! << 16) | (bytes[at + 3]! << 24))
    }
    this.count++
    this.sumLow = (this.sumLow + avalanche(this.low + avalanche(this.high))) >>> 0
    this.sumHigh = (this.sumHigh + avalanche(this.high ^ avalanche(this.low))) >>> 0
  }

  get value(): string {
    return [this.count, this.sumLow, this.sumHigh].map((part) => part.toString(36)).join("-")
  }

  private text(text: string): void {
    this.word(text.length)
    for (let at = 0; at < text.length; at++) this.word(text.charCodeAt(at))
  }

  private word(word: number): void {
    const low = Math.imul(this.low ^ word, 0x9e3779b1)
    this.low = (low ^ (low >>> 15)) + this.high | 0
    this.high = Math.imul((this.high << 13 | this.high >>> 19) ^ this.low, 0x85ebca77)
  }
}
