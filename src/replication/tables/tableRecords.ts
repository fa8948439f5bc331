// The records of a stream of many tables, taken apart by table. Only each key's last value is kept.
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { StreamTable } from "../../model/TableDescription.js"
import { splitTableKey } from "../../wire/tableKeys.js"
import type { Target } from "../columns/copyTypes.js"
import { batchTarget, DELETED, withDeletions } from "../columns/targets.js"
import type { Records, RecordTable } from "../sql/replicaTables.js"

/** A snapshot or some whole transactions, by table. */
export interface TableRecords {
  /** Undefined for a table that has left the stream. */
  readonly descriptions: ReadonlyMap<string, StreamTable | undefined>
  /** The tables that have rows here, in the order of their first. */
  readonly tables: () => Iterable<string>
  /** A table's rows. With `isWhole`, they are all that it is to have. */
  readonly targetOf: (table: string, isWhole: boolean) => Target
}

/** The refusal of a stream of another kind. */
export const notOfTables = (why: string): InvalidInput =>
  new InvalidInput({ detail: `the stream is not captured from many tables: ${why}` })

const decodeDescription = Schema.decodeUnknown(Schema.parseJson(StreamTable))

/** Takes records apart into descriptions, and each table's rows by their own keys. */
export const splitRecords = Effect.fnUntraced(function*(records: Records) {
  const descriptions = new Map<string, StreamTable | undefined>()
  const rows = new Map<string, Map<string, MemoryBody | undefined>>()
  for (const [key, body] of records) {
    const named = splitTableKey(key)
    if (!named) return yield* notOfTables(`the key ${quoted(key)} names no table`)
    if (named._tag === "Description") {
      const unreadable = () => notOfTables(`the record ${quoted(key)} describes no table`)
      descriptions.set(named.table, body && (yield* Effect.orElseFail(decodeDescription(body.text()), unreadable)))
    } else {
      if (!rows.has(named.table)) rows.set(named.table, new Map())
      rows.get(named.table)!.set(named.key, body)
    }
  }
  return { descriptions, rows }
})

const asWhole = (target: Target): Target => ({
  ...target,
  isWhole: true,
  // A deleted key may be of an earlier form, which the table could not even look for.
  pages: Stream.map(target.pages, (records) => new Map([...records].filter(([, body]) => body)))
})

/** The records of one batch. */
export const recordsInMemory = (records: Records): Effect.Effect<TableRecords, InvalidInput> =>
  Effect.map(splitRecords(records), ({ descriptions, rows }) => ({
    descriptions,
    tables: () => rows.keys(),
    targetOf: (table, isWhole) => {
      const target = batchTarget(rows.get(table) ?? new Map())
      return isWhole ? asWhole(target) : target
    }
  }))

/** Records that may be more than memory holds, in an empty table of records. */
export const spilledRecords = (store: RecordTable) => {
  const descriptions = new Map<string, StreamTable | undefined>()
  // Each table's keys start with a number of a fixed length, so that they sort together under any collation.
  const prefixes = new Map<string, string>()
  const prefixOf = (table: string) => {
    if (!prefixes.has(table)) prefixes.set(table, `${String(prefixes.size).padStart(7, "0")}:`)
    return prefixes.get(table)!
  }
  const targetOf = (table: string, isWhole: boolean): Target => {
    const prefix = prefixOf(table)
    const ownRows = (records: Records) =>
      withDeletions(new Map(Array.from(records, ([key, body]) => [key.slice(prefix.length), body])))
    const pages = store.after(prefix.slice(0, -1)).pipe(
      Stream.takeWhile(([key]) => key.startsWith(prefix)),
      Stream.chunks,
      Stream.map((page) => ownRows(new Map(page)))
    )
    const load: Target["load"] = (keys) => Effect.map(store.load(keys.map((key) => prefix + key)), ownRows)
    const target = { isWhole: false, isOnePage: false, pages, load }
    return isWhole ? asWhole(target) : target
  }
  /** `isWanted` says which tables' rows are worth keeping, given the table's description if that has come. */
  const add = Effect.fnUntraced(function*(records: Records, isWanted: (description: StreamTable) => boolean) {
    const split = yield* splitRecords(records)
    for (const [table, description] of split.descriptions) descriptions.set(table, description)
    const prefixed = new Map<string, MemoryBody>()
    for (const [table, rows] of split.rows) {
      const description = descriptions.get(table)
      if (description && !isWanted(description)) continue
      const prefix = prefixOf(table)
      for (const [key, body] of rows) prefixed.set(prefix + key, body ?? DELETED)
    }
    yield* store.write(prefixed)
  })
  return { descriptions, tables: () => prefixes.keys(), targetOf, add } satisfies TableRecords & { add: unknown }
}
