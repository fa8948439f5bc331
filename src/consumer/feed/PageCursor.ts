import type { FeedEntity } from "../../model/Entity.js"

/** Every so many polls go without `If-None-Match`, in case the server's ETag misses a new link. */
const UNCONDITIONAL_EVERY = 10

/** A place in a feed that has only links: a page, and the last entity of it that has been read. */
export class PageCursor {
  readonly _tag = "Page"
  private readonly pagesRead = new Set<string>()
  private etag: string | undefined
  private polls = 0
  private bypassCache = false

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
    return { "if-none-match": this.etag, "cache-control": this.bypassCache ? "no-cache" : undefined }
  }

  /** Whether this page is known not to be the newest. */
  get expectsNext(): boolean {
    return this.crawled.length > 0
  }

  /** Up to `count` pages from `next` on. A crawl's are only a guess, which each page's own link has to confirm. */
  pagesFrom(next: string | undefined, count: number): ReadonlyArray<string> {
    if (next === undefined) return []
    return next === this.crawled.at(-1) ? this.crawled.slice(-count).toReversed() : [next]
  }

  /** Whether a link leads back to a page that has been read. */
  hasRead(page: string): boolean {
    return this.pagesRead.has(page)
  }

  /** Moves past entities that are being delivered. */
  pass(entities: ReadonlyArray<FeedEntity>): void {
    this.lastId = entities.at(-1)!.header.contentId
  }

  /** Has the page asked for again, past any cache. False if the last request did that, so no cache is to blame. */
  retryPastCache(): boolean {
    this.etag = undefined
    this.bypassCache = !this.bypassCache
    return this.bypassCache
  }

  /** Stays on the newest page, which has this ETag. */
  stay(etag: string | undefined): void {
    this.polls++
    this.etag = this.polls % UNCONDITIONAL_EVERY === 0 ? undefined : etag
    this.bypassCache = false
  }

  /** Leaves the page, which calls itself `self`, for the next. */
  moveToNext(self: string, next: string): void {
    this.pagesRead.add(self)
    this.url = next
    this.lastId = undefined
    this.etag = undefined
    this.bypassCache = false
    this.crawled.pop()
  }
}
