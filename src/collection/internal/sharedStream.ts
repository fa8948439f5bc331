// Collections that share a stream are its tables (wire/tableKeys.ts). This sorts the stream's entities by collection,
// and checks that the stream is what the collections take it for.
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import { quoted } from "../../internal/safeText.js"
import type { FeedEntity } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { jsonOf } from "../../model/internal/bodyJson.js"
import { loadBodies, type MemoryBody } from "../../model/internal/bodyMemory.js"
import { StreamTable, type TableDescription } from "../../model/TableDescription.js"
import type { SnapshotStarted } from "../../replication/run/sinkInternals.js"
import { descriptionKeyOf, keyPrefixOf } from "../../wire/tableKeys.js"

/** The error for a collection with a `table` on a stream that has none. */
export const hasNoTables = (stream: string): InvalidInput =>
  new InvalidInput({
    detail:
      `the stream ${quoted(stream)} holds one collection and has no tables; leave out the collection's \`table\`, `
      + "or choose another stream"
  })

/** The error for a collection without a `table` on a stream that has them. */
export const hasTables = (stream: string): InvalidInput =>
  new InvalidInput({
    detail: `the stream ${quoted(stream)} has many tables; name one as the collection's \`table\`, `
      + "or choose another stream"
  })

interface Named {
  readonly stream: string
  readonly table?: string | undefined
}

/** What a collection is called in a message. */
export const labelOf = ({ stream, table }: Named): string =>
  table === undefined ? quoted(stream) : `${quoted(table)} in ${quoted(stream)}`

/** Refuses collections that are not different tables of one stream. */
export const checkGroup = (collections: ReadonlyArray<Named>): Effect.Effect<void, InvalidInput> => {
  const refuse = (detail: string) => Effect.fail(new InvalidInput({ detail }))
  const first = collections[0]
  if (!first) return refuse("a group needs at least one collection")
  const seen = new Set<string>()
  for (const { stream, table } of collections) {
    if (stream !== first.stream) {
      return refuse(`a group has one stream, but this one has ${quoted(first.stream)} and ${quoted(stream)}`)
    }
    if (table === undefined) return refuse(`each collection in a group of ${quoted(stream)} needs a \`table\``)
    if (seen.has(table)) return refuse(`a group of ${quoted(stream)} has the table ${quoted(table)} twice`)
    seen.add(table)
  }
  return Effect.void
}

/** What a captured stream says about some of the collections' tables, by their place. Undefined for one that it lacks. */
export type Descriptions = Map<number, StreamTable | undefined>

interface Member extends Named {
  readonly checkSource: (table: TableDescription | undefined) => Effect.Effect<void, InvalidInput>
}

const decodeDescription = Schema.decodeUnknown(StreamTable)

/** A stream as its collections see it. Each list that it gives has an item for each of them, in their order. */
export interface StreamView {
  /** `bucket/stream`. */
  readonly stream: string
  /** Refuses a stream of the wrong kind. It gives no descriptions for a published one. */
  readonly describe: (snapshot: SnapshotStarted) => Effect.Effect<Descriptions, InvalidInput>
  /** Each collection's records, under the keys that they have within it. */
  readonly sortRecords: <B>(
    records: ReadonlyArray<readonly [string, B]>
  ) => Effect.Effect<ReadonlyArray<ReadonlyArray<readonly [string, B]>>, InvalidInput>
  /** The same for changes. */
  readonly sortChanges: (
    changes: ReadonlyArray<FeedEntity>
  ) => Effect.Effect<ReadonlyArray<ReadonlyArray<FeedEntity>>, InvalidInput>
  /** The last description of each table that these changes describe anew. */
  readonly descriptionsIn: (changes: ReadonlyArray<FeedEntity>) => Effect.Effect<Descriptions, InvalidInput>
  /** Refuses a table that is missing, or that has another key than its collection. */
  readonly check: (descriptions: Descriptions) => Effect.Effect<void, InvalidInput>
}

const wholeStream = ({ checkSource, stream }: Member): StreamView => ({
  stream,
  describe: (snapshot) => snapshot.hasTables ? hasTables(stream) : Effect.as(checkSource(snapshot.table), new Map()),
  sortRecords: (records) => Effect.succeed([records]),
  sortChanges: (changes) => Effect.succeed([changes]),
  descriptionsIn: () => Effect.succeed(new Map()),
  check: () => Effect.void
})

const withKey = ({ body, checkpoint, header }: FeedEntity, key: string): FeedEntity => {
  const { contentId, extraHeaders, lastModified, operation } = header
  return { header: { contentId, operation, lastModified, key, extraHeaders }, body, checkpoint }
}

const someTables = (stream: string, members: ReadonlyArray<Member>): StreamView => {
  const tables = members.map(({ table = "" }) => table)
  const placeOfPrefix = new Map(tables.map((table, place) => [keyPrefixOf(table), place]))
  const placeOfDescription = new Map(tables.map((table, place) => [descriptionKeyOf(table), place]))

  const sort = <T>(items: ReadonlyArray<T>, keyOf: (item: T) => string, rekey: (item: T, key: string) => T) =>
    Effect.suspend(() => {
      const sorted = members.map((): Array<T> => [])
      for (const item of items) {
        const key = keyOf(item)
        const start = key.indexOf("/") + 1
        if (start === 0) return Effect.fail(hasNoTables(stream))
        const place = placeOfPrefix.get(key.slice(0, start))
        if (place !== undefined) sorted[place]!.push(rekey(item, key.slice(start)))
      }
      return Effect.succeed(sorted)
    })

  const read = (body: MemoryBody) => Effect.flatMap(jsonOf(body), decodeDescription)
  const unreadable = () => new InvalidInput({ detail: `${quoted(stream)} has a table's description that is not valid` })

  return {
    stream,
    describe: (snapshot) => {
      if (!snapshot.hasTables) return hasNoTables(stream)
      if (!snapshot.tables) return Effect.succeed(new Map())
      const described = new Map(snapshot.tables.map((table) => [table.name, table]))
      return Effect.succeed(new Map(tables.map((table, place) => [place, described.get(table)])))
    },
    sortRecords: (records) => sort(records, ([key]) => key, ([, body], key) => [key, body] as const),
    sortChanges: (changes) => sort(changes, ({ header }) => header.key ?? "", withKey),
    descriptionsIn: Effect.fnUntraced(function*(changes) {
      const found: Descriptions = new Map()
      const describing = changes.filter(({ header }) => placeOfDescription.has(header.key ?? ""))
      for (const { body, header } of yield* loadBodies(describing)) {
        const description = header.operation === "DELETE" ? undefined : yield* read(body)
        found.set(placeOfDescription.get(header.key ?? "")!, description)
      }
      return found
    }, Effect.mapError(unreadable)),
    check: (descriptions) =>
      Effect.forEach(descriptions, ([place, description]) => {
        if (description) return members[place]!.checkSource(description)
        const detail = `the stream ${quoted(stream)} has no table ${quoted(tables[place]!)}: `
          + "it is not captured, or it has left the stream"
        return Effect.fail(new InvalidInput({ detail }))
      }, { discard: true })
  }
}

/** The view of one collection that has a stream to itself, or of any number that are tables of one. */
export const streamViewOf = (members: ReadonlyArray<Member>): StreamView => {
  const first = members[0]!
  return first.table === undefined ? wholeStream(first) : someTables(first.stream, members)
}
