// One table lists what every copy of many tables in a database knows about its stream's tables. Since the copies share
// it, it also says whose each real table is.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Schema from "effect/Schema"
import type { SinkDatabase } from "../../database/Database.js"
import { cutName, foldSqliteName } from "../../database/names.js"
import { RepositoryError } from "../../model/errors.js"
import { StreamTable } from "../../model/TableDescription.js"
import { type Bookkeeping, bookkeepingOf, hashOf } from "../sql/bookkeeping.js"
import { tableExists } from "../sql/sinkFormats.js"

const Fields = Schema.Struct({
  description: StreamTable,
  /** Only the rows of a `copied` table follow the stream. A `skipped` one is in the stream, and has not been picked. */
  status: Schema.Literal("copied", "skipped", "left"),
  /** The real table, once there is one. */
  place: Schema.optional(Schema.String),
  /** Whether this library made it, and so looks after its key, its NOT NULL and its indexes. */
  isMade: Schema.Boolean,
  /** The type that each described column is given, in their order. */
  types: Schema.Array(Schema.String)
})

/** What a copy knows about one table of its stream. */
export type TableEntry = typeof Fields.Type

/** The entry of a table that has a real table. */
export interface PlacedEntry extends TableEntry {
  readonly place: string
}

/** Whether a table's rows follow the stream. */
export const isCopied = (entry: TableEntry | undefined): entry is PlacedEntry => entry?.status === "copied"

/** Whether a table has been copied, and no longer is. */
export const isSetAside = (entry: TableEntry | undefined): entry is PlacedEntry & { status: "left" | "skipped" } =>
  entry?.place !== undefined && entry.status !== "copied"

const ENTRIES = "datareplication_copied"
const NAMES_PER_STATEMENT = 500
const decodeEntry = Schema.decode(Schema.parseJson(Fields))

/** The names of the own tables of a stream's copy. */
export const bookkeepingOfStream = (database: SinkDatabase, stream: string): Bookkeeping => ({
  ...bookkeepingOf(database, `*${hashOf(stream)}`),
  replica: stream
})

/** A real table's name as the database tells it from others. */
const comparablePlace = ({ sql }: SinkDatabase, place: string) =>
  sql.onDialectOrElse({
    pg: () => place.replace(/^public\./, "").split(".").map((part) => cutName(part)).join("."),
    orElse: () => foldSqliteName(place).replace(/^main\./, "")
  })

/** The stream and the table of it that a real table is a copy of, if it belongs to a copy of many tables. */
export const ownerOfPlace = Effect.fnUntraced(function*(database: SinkDatabase, place: string) {
  const { query, sql } = database
  if (!(yield* tableExists(database, ENTRIES))) return undefined
  const [row] = yield* query<readonly [string, string]>(
    sql`SELECT stream, name FROM ${sql(ENTRIES)} WHERE place = ${comparablePlace(database, place)}`
  )
  return row && { stream: row[0], name: row[1] }
})

/** The entries of one stream's copy. */
export const tableEntries = (database: SinkDatabase, stream: string) => {
  const { query, sql } = database
  const table = sql(ENTRIES)
  /** They are read for each batch, and rarely change. An entry that has not changed stays the same object. */
  const decoded = new Map<string, { readonly text: string; readonly entry: TableEntry }>()
  const damaged = () => new RepositoryError({ reason: "Failed", detail: `the table ${ENTRIES} is damaged` })
  const decodeAll = Effect.fnUntraced(function*(rows: ReadonlyArray<readonly [name: string, text: string]>) {
    for (const [name, text] of rows) {
      if (decoded.get(name)?.text === text) continue
      decoded.set(name, { text, entry: yield* Effect.orElseFail(decodeEntry(text), damaged) })
    }
    return new Map(rows.map(([name]) => [name, decoded.get(name)!.entry]))
  })
  const select = sql`SELECT name, entry FROM ${table} WHERE stream = ${stream}`
  return {
    create: query(sql`CREATE TABLE IF NOT EXISTS ${table} (
      stream TEXT NOT NULL, name TEXT NOT NULL, place TEXT UNIQUE, entry TEXT NOT NULL, PRIMARY KEY (stream, name))`),
    all: Effect.flatMap(query<readonly [string, string]>(sql`${select} ORDER BY name`), decodeAll),
    load: (names: Iterable<string>) =>
      Effect.forEach(
        Arr.chunksOf(names, NAMES_PER_STATEMENT),
        (part) => query<readonly [string, string]>(sql`${select} AND name IN ${sql.in(part)}`)
      ).pipe(Effect.flatMap((parts) => decodeAll(parts.flat()))),
    /** Stores an entry. Another copy that had its real table loses it. */
    write: Effect.fnUntraced(function*(entry: TableEntry) {
      const { name } = entry.description
      const place = entry.place === undefined ? null : comparablePlace(database, entry.place)
      yield* query(sql`DELETE FROM ${table} WHERE place = ${place} OR (stream = ${stream} AND name = ${name})`)
      yield* query(sql`INSERT INTO ${table} VALUES (${stream}, ${name}, ${place}, ${JSON.stringify(entry)})`)
    })
  }
}

/** The entries of one stream's copy. */
export type TableEntries = ReturnType<typeof tableEntries>
