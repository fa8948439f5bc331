import * as Effect from "effect/Effect"
import { copyBytes, utf8Length } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { FoldError } from "../../model/errors.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"
import { CLIENT_LIMITS } from "../../wire/entities/entityReader.js"
import { headerLines, type PageItem } from "../../wire/entities/entityWriter.js"
import type { PatchOptions } from "../RecordOptions.js"
import { applyPatch, immutableBody, maxLengthOf } from "./applyPatch.js"

/** What a record costs beyond its body: header lines in a page, objects in memory. */
export const BYTES_PER_ENTITY = 200

/** Fails with an entity that cannot be folded, or lets it be left out. */
export type OnUnfoldable = (error: FoldError) => Effect.Effect<undefined, FoldError>

const tooLarge = ({ header: { contentId, key = "" } }: PageItem, limit: keyof typeof CLIENT_LIMITS) =>
  new FoldError({
    reason: "BadPatch",
    contentId,
    detail: `it takes the record ${quoted(key)} past the ${limit} (${
      CLIENT_LIMITS[limit]
    }) that clients read by default`
  })

/** The records that a sequence of items leaves. No patch makes one that a client would refuse. */
export class FoldedRecords {
  private readonly records = new Map<string, PageItem>()
  private seenBytes = 0

  constructor(
    private readonly options: PatchOptions,
    private readonly bufferBytes: number,
    private readonly onUnfoldable: OnUnfoldable
  ) {}

  /** Folds the next items in. */
  apply(items: ReadonlyArray<PageItem>): Effect.Effect<void, FoldError> {
    return Effect.suspend(() => {
      // A plain loop takes PUTs and DELETEs. It is left for each PATCH, which may run an effect, and then entered again.
      const rest = items.values()
      const next: Effect.Effect<void, FoldError> = Effect.suspend(() => {
        for (let step = rest.next(); !step.done; step = rest.next()) {
          const item = step.value
          const { body, epochMillis, header: { extraHeaders, key = "", operation } } = item
          this.seenBytes += body.contentLength + BYTES_PER_ENTITY
          if (operation === "PATCH") return Effect.zipRight(Effect.catchAll(this.patch(item), this.onUnfoldable), next)
          if (operation === "DELETE") this.records.delete(key)
          else this.records.set(key, { header: { key, extraHeaders }, epochMillis, body: this.copiedIfWasteful(body) })
        }
        return Effect.void
      })
      return next
    })
  }

  /** The records, once nothing more is applied. */
  values(): Iterable<PageItem> {
    return this.records.values()
  }

  /**
   * A body is a view that keeps its whole page in memory, even when the page's other records have been replaced. So
   * once far more has been read than the buffer should hold, bodies are copied.
   */
  private copiedIfWasteful(body: MemoryBody): MemoryBody {
    return this.seenBytes > this.bufferBytes * 2 ? wrapBytes(copyBytes(body.pieces()), body.contentType) : body
  }

  private patch(item: PageItem): Effect.Effect<void, FoldError> {
    const { body: patch, epochMillis, header: { contentId, extraHeaders: added, key = "" } } = item
    const current = this.records.get(key)
    const before = current?.header.extraHeaders ?? NO_HEADERS
    const header = { key, extraHeaders: added === NO_HEADERS ? before : { ...before, ...added } }
    const hasGrown = added !== NO_HEADERS && before !== NO_HEADERS
    if (hasGrown && utf8Length(headerLines(header, 0, patch)) + BYTES_PER_ENTITY > CLIENT_LIMITS.maxHeaderBytes) {
      return tooLarge(item, "maxHeaderBytes")
    }
    // Near the limit the patch works on a copy, so that the record is still there if the result is refused.
    const isNearLimit = current && maxLengthOf(current.body) + patch.contentLength > CLIENT_LIMITS.maxEntityBytes
    const target = isNearLimit ? immutableBody(current.body) : current?.body
    return Effect.flatMap(applyPatch(this.options, contentId, target, this.copiedIfWasteful(patch)), (body) => {
      if (body === undefined) return Effect.void
      const allowed = Math.max(CLIENT_LIMITS.maxEntityBytes, isNearLimit ? current.body.contentLength : 0)
      if (maxLengthOf(body) > allowed && body.contentLength > allowed) return tooLarge(item, "maxEntityBytes")
      this.records.set(key, { header, epochMillis, body })
      return Effect.void
    })
  }
}
