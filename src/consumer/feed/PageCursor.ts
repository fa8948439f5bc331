import type { FeedEntity } from "../../model/Entity.js"

/** Every so many polls go without `If-None-Match`, in case the server's ETag misses a new link. */
const UNCONDITIONAL_EVERY = 10

/** A place in a feed that has only links: a page, and the last entity of it that has been read. */
export class PageCursor {
  readonly _tag = "Page"
  private readonly left = new Set<string>()
  private knownTag: string | undefined
  private polls = 0
  private isDoubting = false

  /** `crawled` are the later pages that a crawl has seen, newest first. */
  constructor(private url: string, private lastId: string | undefined, private readonly crawled: Array<string> = []) {}

  /** The page to ask for. */
  get page(): string {
    return this.url
  }

  /** The last entity of that page that has been read. */
  get contentId(): string | undefined {
    return this.lastId
  }

  /** The headers of the request for the page. */
  get conditions(): Readonly<Record<string, string | undefined>> {
    return { "if-none-match": this.knownTag, "cache-control": this.isDoubting ? "no-cache" : undefined }
  }

  /** Whether this page is known not to be the newest. */
  get expectsNext(): boolean {
    return this.crawled.length > 0
  }

  /** Up to `count` pages from `next` on. A crawl's are only a guess, which each page's own link has to confirm. */
  pagesFrom(next: string | undefined, count: number): ReadonlyArray<string> {
    return next === undefined ? [] : next === this.crawled.at(-1) ? this.crawled.slice(-count).toReversed() : [next]
  }

  /** Whether a link leads back to a page that has been read. */
  hasLeft(page: string): boolean {
    return this.left.has(page)
  }

  /** Moves past entities that are being delivered. */
  pass(entities: ReadonlyArray<FeedEntity>): void {
    this.lastId = entities.at(-1)!.header.contentId
  }

  /** Notes an answer that a stale cache may have given. True if the page is worth asking for again, past the cache. */
  doubt(): boolean {
    this.knownTag = undefined
    return this.isDoubting = !this.isDoubting
  }

  /** Stays on the newest page, which has this ETag. */
  stay(etag: string | undefined): void {
    this.knownTag = ++this.polls % UNCONDITIONAL_EVERY === 0 ? undefined : etag
    this.isDoubting = false
  }

  /** Leaves the page, which calls itself `self`, for the next. */
  turn(self: string, next: string): void {
    this.left.add(self)
    this.url = next
    this.lastId = this.knownTag = undefined
    this.isDoubting = false
    this.crawled.pop()
  }
}
