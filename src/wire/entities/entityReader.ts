import { EMPTY, view } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { type MemoryBody, PiecesBody, RangeBody } from "../../model/internal/bodyMemory.js"
import type { PageEvent } from "../../model/Page.js"
import type { PartHeaders } from "../multipart/HeaderBlock.js"
import { MultipartReader, type PartVisitor } from "../multipart/MultipartReader.js"
import { isOwnBoundary } from "../multipart/MultipartWriter.js"
import { attempt, WireError } from "../WireError.js"
import { type HeaderDecoder, headerValue } from "./entityHeaders.js"

/** RFC 2046's type for a part that names none. */
const DEFAULT_CONTENT_TYPE = "text/plain; charset=us-ascii"

/** The limits on one entity. */
export interface EntityLimits {
  readonly maxEntityBytes: number
  readonly maxHeaderBytes: number
}

/** What clients read by default. */
export const CLIENT_LIMITS: EntityLimits = { maxEntityBytes: 128 * 1024 * 1024, maxHeaderBytes: 64 * 1024 }

/** For pages that this library stored itself, under whatever limits it had then. */
export const NO_LIMITS: EntityLimits = { maxEntityBytes: Infinity, maxHeaderBytes: Infinity }

/** What a chunk held. The items are good even if an error follows them. */
export interface Parsed<Item> {
  readonly items: Array<Item>
  readonly error: WireError | undefined
}

/** Turns the bytes of one document into items, a chunk at a time. */
export interface ChunkParser<Item> {
  write(chunks: Iterable<Uint8Array>): Parsed<Item>
  end(): Parsed<Item>
}

/**
 * Bodies are never decoded, so an encoded one would be misread. Only other servers' pages are checked: this library
 * encodes no body, and in its own pages this header is just an extra header that a publisher gave.
 */
const refuseTransferEncoding = (headers: PartHeaders) => {
  const encoding = headerValue(headers, "content-transfer-encoding")
  if (encoding !== undefined && !/^(binary|[78]bit)$/i.test(encoding)) {
    throw new WireError(`its Content-Transfer-Encoding ${quoted(encoding)} is not supported`)
  }
}

/** Decodes the headers of each part of a page. A subclass decides which items a part becomes. */
abstract class PageParser<Header, Item> implements ChunkParser<Item>, PartVisitor {
  protected items: Array<Item> = []
  protected parts = 0
  private readonly reader: MultipartReader
  private readonly isForeign: boolean

  constructor(boundary: string, maxHeaderBytes: number, private readonly decode: HeaderDecoder<Header>) {
    this.reader = new MultipartReader(boundary, maxHeaderBytes, this)
    this.isForeign = !isOwnBoundary(boundary)
  }

  write(chunks: Iterable<Uint8Array>): Parsed<Item> {
    return this.step(() => {
      for (const chunk of chunks) this.reader.write(chunk)
    })
  }

  end(): Parsed<Item> {
    return this.step(() => this.reader.end())
  }

  onHeaders(headers: PartHeaders): void {
    this.parts++
    let header: Header
    try {
      if (this.isForeign) refuseTransferEncoding(headers)
      header = this.decode(headers)
    } catch (error) {
      throw error instanceof WireError ? new WireError(`entity ${this.parts}: ${error.message}`) : error
    }
    this.onEntity(header, headerValue(headers, "content-type") || DEFAULT_CONTENT_TYPE)
  }

  protected abstract onEntity(header: Header, contentType: string): void
  abstract onBytes(source: Uint8Array, start: number, end: number): void
  abstract onEnd(): void

  private step(read: () => void): Parsed<Item> {
    const error = attempt(read)
    const { items } = this
    // Not a literal, for the reason given in plainObjects.ts.
    this.items = Array.of<Item>()
    return { items, error }
  }
}

/** Parses a page into whole entities, whose bodies are views of the chunks that they arrived in. */
export class EntityParser<Header, Item> extends PageParser<Header, Item> {
  private header: Header | undefined
  private contentType = ""
  private length = 0
  // Most bodies lie within one chunk, and need neither a view nor a list.
  private source = EMPTY
  private start = 0
  private pieces: Array<Uint8Array> | undefined

  /** `build` gets each entity with its index in the page. */
  constructor(
    boundary: string,
    private readonly limits: EntityLimits,
    decode: HeaderDecoder<Header>,
    private readonly build: (header: Header, body: MemoryBody, index: number) => Item
  ) {
    super(boundary, limits.maxHeaderBytes, decode)
  }

  protected onEntity(header: Header, contentType: string): void {
    this.header = header
    this.contentType = contentType
    this.length = 0
    this.start = 0
    this.source = EMPTY
    this.pieces = undefined
  }

  onBytes(source: Uint8Array, start: number, end: number): void {
    if (this.length === 0) {
      this.source = source
      this.start = start
    } else {
      this.pieces ??= [view(this.source, this.start, this.start + this.length)]
      this.pieces.push(view(source, start, end))
    }
    this.length += end - start
    if (this.length > this.limits.maxEntityBytes) {
      throw new WireError(`entity ${this.parts}`, { name: "maxEntityBytes", max: this.limits.maxEntityBytes })
    }
  }

  onEnd(): void {
    const body = this.pieces
      ? new PiecesBody(this.pieces, this.contentType)
      : new RangeBody(this.source, this.start, this.length, this.contentType)
    this.items.push(this.build(this.header!, body, this.parts - 1))
  }
}

/** Parses a page into events, and keeps no body. */
export class EventParser<Header> extends PageParser<Header, PageEvent<Header>> {
  protected onEntity(header: Header, contentType: string): void {
    this.items.push({ _tag: "Header", header, contentType })
  }

  onBytes(source: Uint8Array, start: number, end: number): void {
    this.items.push({ _tag: "Bytes", bytes: view(source, start, end) })
  }

  onEnd(): void {
    this.items.push({ _tag: "End" })
  }
}

/** Parses a document that is wholly in memory. */
export const parseAll = <Item>(parser: ChunkParser<Item>, bytes: Uint8Array): Parsed<Item> => {
  const most = parser.write([bytes])
  if (most.error) return most
  const rest = parser.end()
  return { items: most.items.concat(rest.items), error: rest.error }
}
