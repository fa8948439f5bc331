import type { Change } from "../../model/Entity.js"
import type { ContentId } from "../../model/ids.js"
import type { StoredEntity } from "../../storage/storedRecords.js"
import { contentIdSource } from "../../wire/entities/contentIds.js"
import { normalHeaders } from "../../wire/entities/entityCheck.js"

/** The content IDs that the callers chose themselves. Only those can be in the stream already. */
export const chosenIds = (changes: ReadonlyArray<Change>): Array<ContentId> =>
  changes.map(({ contentId }) => contentId).filter((id) => id !== undefined)

/**
 * Turns changes into entities whose times rise strictly from `after` (microseconds), so that sorting keeps their order.
 * A change whose ID is in `known` is dropped, and the others' IDs are added to it.
 */
export const stamp = (
  changes: ReadonlyArray<Change>,
  now: number,
  after: number,
  known: Set<ContentId>
): Array<StoredEntity> => {
  const entities: Array<StoredEntity> = []
  let nextId: (() => ContentId) | undefined
  let time = after
  for (const { body, contentId, extraHeaders, key, lastModified, operation = "PUT", userData } of changes) {
    if (contentId !== undefined) {
      // The size tells whether it was known, with one look-up instead of two.
      const sizeBefore = known.size
      known.add(contentId)
      if (known.size === sizeBefore) continue
    }
    // A time in the future would drag every later entity along with it.
    time = Math.max(time + 1, Math.floor(Math.min(lastModified?.epochMillis ?? now, now) * 1000))
    const header = {
      contentId: contentId ?? (nextId ??= contentIdSource(now, changes.length))(),
      operation,
      lastModified: time,
      key,
      extraHeaders: normalHeaders(extraHeaders)
    }
    entities.push(userData === undefined ? { header, body } : { header, body, userData })
  }
  return entities
}
