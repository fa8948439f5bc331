import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import { hasHead, headOrSelf } from "../../log/streams/tenantStreams.js"
import type { Assign, PageLimits, Source, Upkeep } from "../../storage/internal/Source.js"
import { type Repositories, sourceOf } from "../../storage/internal/storeServices.js"
import type { Dialect } from "../../storage/sql/Dialect.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { takeCaptured } from "../carry/captureBacklog.js"
import { carryCaptures } from "../carry/carryCaptures.js"
import { maintainCaptures } from "../upkeep/maintainCaptures.js"
import type { CaptureDialect } from "./CaptureDialect.js"
import { type CaptureSource, makeCaptureSource } from "./captureRegistry.js"

const MOST_NAMED_TABLES = 3

/** The captured tables of a SQL store, as the `Source` that the log asks for entities. */
export class TableSource implements Source<Repositories> {
  readonly captures: CaptureSource

  constructor(database: Database, storeDialect: Dialect, captureDialect: CaptureDialect) {
    this.captures = makeCaptureSource(database, storeDialect, captureDialect)
  }

  take(store: Repositories, limits: PageLimits, stream: StreamRecord) {
    return takeCaptured(store, this.captures, limits, stream)
  }

  watch(store: Repositories, assign: Assign) {
    return carryCaptures(store, this.captures, assign)
  }

  maintain(store: Repositories, upkeep: Upkeep) {
    return maintainCaptures(store, this.captures, upkeep)
  }

  retainMillis(stream: StreamRecord) {
    return Effect.map(this.captures.get(headOrSelf(stream).name), (capture) => capture?.retainMillis)
  }

  figures(stream: StreamRecord, mostCounted?: number) {
    return Effect.gen(this, function*() {
      const capture = yield* this.captures.get(headOrSelf(stream).name)
      if (!capture) return undefined
      // The backlog is that of all tenants, so none is told of it.
      const backlog = hasHead(stream) ? 0 : yield* this.captures.pending.count(capture, mostCounted)
      const names = capture.tables.slice(0, MOST_NAMED_TABLES).map((each) => `${each.schema}.${each.table}`).join(", ")
      const unnamed = capture.tables.length - MOST_NAMED_TABLES
      const table = unnamed > 0 ? `${names} and ${unnamed} more` : names
      const tables = capture.tables.flatMap(({ published }) => published ? [published] : [])
      return { backlog, table, tables, auditedAt: capture.cleanAt }
    })
  }
}

/** A store's captures, if it can have any. */
export const capturesOf = (store: Repositories): CaptureSource | undefined => {
  const source = sourceOf(store)
  return source instanceof TableSource ? source.captures : undefined
}
