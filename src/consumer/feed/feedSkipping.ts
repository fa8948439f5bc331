import type { FeedEntity } from "../../model/Entity.js"
import type { FeedError } from "../../model/errors.js"
import { contentIdNotFound, notOldEnough, type Skip } from "./feedStart.js"

/** Drops the entities before a start from a time or a content ID. Once past them, it costs nothing. */
export class Skipper {
  private needsOlder: boolean

  constructor(private readonly url: string, private skip: Skip | undefined) {
    this.needsOlder = skip?.needsOlder ?? false
  }

  /** The entities to deliver, or why the start cannot be honoured. */
  filter(entities: ReadonlyArray<FeedEntity>): ReadonlyArray<FeedEntity> | FeedError {
    if (this.skip === undefined) return entities
    const { after, since } = this.skip
    for (const [index, { header }] of entities.entries()) {
      const time = header.lastModified.epochMillis
      if (time < since) {
        this.needsOlder = false
        continue
      }
      if (this.needsOlder) return notOldEnough(this.url, since)
      if (after !== undefined && time >= since + 1000) return contentIdNotFound(this.url, after)
      if (after !== undefined && header.contentId !== after) continue
      this.skip = undefined
      return entities.slice(after === undefined ? index : index + 1)
    }
    return []
  }

  /** The error, if any, of reaching the head of the feed now. */
  atHead(): FeedError | undefined {
    return this.skip?.after === undefined ? undefined : contentIdNotFound(this.url, this.skip.after)
  }
}
