import * as Effect from "effect/Effect"
import type { Database } from "../../database/Database.js"
import type { Assign, Source } from "../../storage/internal/Source.js"
import { type Repositories, sourceOf } from "../../storage/internal/storeServices.js"
import type { Dialect } from "../../storage/sql/Dialect.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { takeCaptured } from "./captureBacklog.js"
import { makeCaptureSource } from "./captureRegistry.js"
import type { CaptureDialect, CaptureSource } from "./CaptureSource.js"
import { carryCaptures } from "./carryCaptures.js"

/** The captured tables of a SQL store, as the `Source` that the log asks for entities. */
export class TableSource implements Source<Repositories> {
  readonly captures: CaptureSource

  constructor(database: Database, storeDialect: Dialect, captureDialect: CaptureDialect) {
    this.captures = makeCaptureSource(database, storeDialect.table("capture"), captureDialect)
  }

  take(stream: StreamRecord) {
    return takeCaptured(this.captures, stream)
  }

  watch(store: Repositories, assign: Assign) {
    return carryCaptures(store, this.captures, assign)
  }

  figures(stream: StreamRecord) {
    return Effect.gen(this, function*() {
      const capture = yield* this.captures.get(stream.name)
      if (!capture) return undefined
      const backlog = yield* this.captures.backlog(capture)
      return { backlog, table: `${capture.schema}.${capture.table}` }
    })
  }
}

/** A store's captures, if it can have any. */
export const capturesOf = (store: Repositories): CaptureSource | undefined => {
  const source = sourceOf(store)
  return source instanceof TableSource ? source.captures : undefined
}
