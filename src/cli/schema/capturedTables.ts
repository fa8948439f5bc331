import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { printableUrl, quoted } from "../../internal/safeText.js"
import { Body } from "../../model/Body.js"
import type { FeedEntity } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { StreamTable, type TableDescription } from "../../model/TableDescription.js"
import { Replicator } from "../../replication/Replicator.js"
import type { ReplicaEvent } from "../../replication/ReplicatorTypes.js"
import { isDescriptionKey, splitTableKey } from "../../wire/tableKeys.js"

/** What a captured stream holds. */
export type CapturedTables =
  | { readonly _tag: "One"; readonly table: TableDescription }
  | { readonly _tag: "Many"; readonly tables: ReadonlyArray<StreamTable> }

const decodeTable = Schema.decodeUnknown(Schema.parseJson(StreamTable))

const applyDescription = Effect.fnUntraced(function*(tables: Map<string, StreamTable>, { body, header }: FeedEntity) {
  const name = splitTableKey(header.key!)!.table
  if (header.operation === "DELETE") return tables.delete(name)
  const table = yield* Effect.mapError(
    Effect.flatMap(Body.toUtf8(body), decodeTable),
    () => new InvalidInput({ detail: `the stream's description of the table ${quoted(name)} is malformed` })
  )
  return tables.set(name, table)
})

const applyEvent = (tables: Map<string, StreamTable>, event: ReplicaEvent) => {
  if (event._tag === "SnapshotStarted") {
    tables.clear()
    for (const table of event.tables ?? []) tables.set(table.name, table)
  }
  const descriptions = event._tag === "Changes"
    ? event.entities.filter(({ header }) => isDescriptionKey(header.key))
    : []
  return Effect.forEach(descriptions, (entity) => applyDescription(tables, entity), { discard: true })
}

/** A captured stream's tables as they are now. Those that joined or changed since its snapshot are only in its feed. */
export const capturedTables = Effect.fnUntraced(function*(url: string) {
  const start = Option.getOrUndefined(yield* Stream.runHead(Replicator.events(url, { follow: false })))
  if (start?._tag !== "SnapshotStarted" || (start.table ?? start.tables) === undefined) {
    return yield* new InvalidInput({
      detail: `${printableUrl(url)} is not a captured stream, so it does not say what its records are like`
    })
  }
  if (start.table && !start.tables) return { _tag: "One", table: start.table } satisfies CapturedTables
  const tables = new Map<string, StreamTable>()
  yield* applyEvent(tables, start)
  const later = Replicator.events(url, { checkpoint: start.position, follow: false })
  yield* Stream.runForEach(later, (event) => applyEvent(tables, event))
  const sorted = [...tables.values()].toSorted((a, b) => a.name < b.name ? -1 : 1)
  return { _tag: "Many", tables: sorted } satisfies CapturedTables
})
