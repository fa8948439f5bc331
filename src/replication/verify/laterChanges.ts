import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { SinkDatabase } from "../../database/Database.js"
import { membersOf } from "../../database/rowJson.js"
import type { FeedEntity } from "../../model/Entity.js"
import { loadBodies, type MemoryBody } from "../../model/internal/bodyMemory.js"
import { FIELD_UPDATE, parseFieldUpdate } from "../../wire/fieldUpdate.js"
import { essenceOf } from "../../wire/headers/mediaType.js"
import { stringValue } from "../../wire/mergePatch.js"
import { temporaryMap } from "./Findings.js"

/** What some changes do to a record: replace or delete all of it, or patch these fields. */
const Touched = Schema.Union(Schema.Literal("all"), Schema.Array(Schema.String))

const patchedFields = (patch: MemoryBody): typeof Touched.Type => {
  if (essenceOf(patch.contentType) !== FIELD_UPDATE) {
    const members = membersOf(patch.bytes())
    return members ? [...members.keys()] : "all"
  }
  const update = parseFieldUpdate(patch.bytes())
  return update ? [...update.set.map(({ name }) => stringValue(name)), ...update.unset] : "all"
}

/** Notes which records a stretch of the feed touches. */
export const makeLaterChanges = (database: SinkDatabase) =>
  Effect.map(temporaryMap(database, Touched), (touched) => ({
    load: touched.load,
    note: Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
      const now = new Map(yield* touched.load(changes.map(({ header }) => header.key ?? "")))
      for (const { body, header: { key = "", operation } } of yield* loadBodies(changes)) {
        const before = now.get(key) ?? []
        const fields = operation === "PATCH" ? patchedFields(body) : "all"
        now.set(key, before === "all" || fields === "all" ? "all" : [...new Set([...before, ...fields])])
      }
      yield* touched.write(now)
    })
  }))
