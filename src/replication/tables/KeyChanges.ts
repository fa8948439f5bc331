import * as Option from "effect/Option"
import type { FeedEntity } from "../../model/Entity.js"
import { PREVIOUS_KEY, splitTableKey } from "../../wire/tableKeys.js"

const decodeKey = Option.liftThrowable(decodeURIComponent)

/** Follows rows from key to key through some transactions. */
export class KeyChanges {
  /** By each moved row's present key, the one that it had at the start. Undefined where a row has left. */
  private readonly origins = new Map<string, string | undefined>()
  private lastDeleted: { readonly key: string; readonly origin: string | undefined } | undefined

  /** Takes the next changes, in their order. */
  add(changes: ReadonlyArray<FeedEntity>): void {
    const { origins } = this
    for (const { header: { extraHeaders, key = "", operation } } of changes) {
      const { lastDeleted } = this
      this.lastDeleted = undefined
      if (operation === "DELETE") {
        this.lastDeleted = { key, origin: origins.has(key) ? origins.get(key) : key }
        if (origins.has(key)) origins.set(key, undefined)
        continue
      }
      const previous = lastDeleted && extraHeaders[PREVIOUS_KEY]
      if (!lastDeleted || !previous || Option.getOrUndefined(decodeKey(previous)) !== lastDeleted.key) continue
      origins.set(lastDeleted.key, undefined)
      origins.set(key, lastDeleted.origin)
    }
  }

  /** For each table, the key that each of its moved rows had at the start, by its present one. */
  get byTable(): ReadonlyMap<string, ReadonlyMap<string, string>> {
    const tables = new Map<string, Map<string, string>>()
    for (const [key, origin] of this.origins) {
      if (origin === undefined || origin === key) continue
      const now = splitTableKey(key)
      const before = splitTableKey(origin)
      if (now?._tag !== "Row" || before?._tag !== "Row" || now.table !== before.table) continue
      if (!tables.has(now.table)) tables.set(now.table, new Map())
      tables.get(now.table)!.set(now.key, before.key)
    }
    return tables
  }
}
