import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { SinkDatabase } from "../../database/Database.js"
import { decodeRange } from "../../internal/bytes.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { type Records, recordTable } from "../sql/replicaTables.js"

/**
 * What a table's columns cannot hold, by key:
 *
 * - `record`: a whole record that its row does not give back exactly, or that has no row because it is invalid. A later
 *   patch applies to this.
 * - `owner`: by a row's key as the table spells it, the key of its record, where those differ.
 */
type Kind = "record" | "owner"

/** The key of an entry which says that there may be others of its kind, and is found through the index. */
const markerOf = (kind: Kind, table: string) => `${kind} ${JSON.stringify(table)}`

/** One kind of entry. Most tables never have one, so one look for each transaction spares all other statements. */
const keptEntries = (database: SinkDatabase, name: string, marker: string, isMarked: boolean) => {
  const prefix = `${marker} `
  const { query, sql } = database
  const table = recordTable(database, name)
  const isOfKind = sql`substr(key, 1, ${sql.literal(String([...prefix].length))}) = ${prefix}`
  let mayHaveAny = isMarked
  const withoutPrefix = (entries: Iterable<readonly [string, MemoryBody]>) =>
    new Map(Array.from(entries, ([key, body]) => [key.slice(prefix.length), body]))
  return {
    mayHaveAny: () => mayHaveAny,
    load: (keys: ReadonlyArray<string>): Effect.Effect<ReadonlyMap<string, MemoryBody>, SqlError> =>
      mayHaveAny ? Effect.map(table.load(keys.map((key) => prefix + key)), withoutPrefix) : Effect.succeed(new Map()),
    /** Stores each entry, or removes it if it is undefined. */
    write: (entries: Records): Effect.Effect<void, SqlError> =>
      Effect.suspend(() => {
        const prefixed = new Map(Array.from(entries, ([key, body]) => [prefix + key, body]))
        if ([...entries.values()].some(Boolean)) {
          mayHaveAny = true
          prefixed.set(marker, new TextBody("", "text/plain"))
        }
        return mayHaveAny ? table.write(prefixed) : Effect.void
      }),
    all: Stream.suspend(() => mayHaveAny ? table.all : Stream.empty).pipe(
      Stream.filter(([key]) => key.startsWith(prefix)),
      Stream.map(([key, body]) => [key.slice(prefix.length), body] as const)
    ),
    clear: Effect.gen(function*() {
      if (mayHaveAny) yield* query(sql`DELETE FROM ${sql(name)} WHERE ${isOfKind} OR key = ${marker}`)
      mayHaveAny = false
    })
  }
}

/** Looks which kinds of entry the copies of these tables may have. */
export const readMarkers = (
  database: SinkDatabase,
  name: string,
  tables: ReadonlyArray<string>
): Effect.Effect<Records, SqlError> =>
  recordTable(database, name).load(tables.flatMap((table) => [markerOf("record", table), markerOf("owner", table)]))

/** What is kept beside the copy of one table, for the length of one transaction, in which `known` has to have been read. */
export const openKept = Effect.fnUntraced(
  function*(database: SinkDatabase, name: string, table: string, known?: Records) {
    const markers = known ?? (yield* readMarkers(database, name, [table]))
    const entriesOf = (marker: string) => keptEntries(database, name, marker, markers.has(marker))
    const records = entriesOf(markerOf("record", table))
    const owners = entriesOf(markerOf("owner", table))
    return {
      records,
      /** Gives the function from these rows' keys, as the table spells them, to the keys of their records. */
      ownersOf: (storedKeys: ReadonlyArray<string>) =>
        Effect.map(owners.load(storedKeys), (found) => (storedKey: string) => {
          const owner = found.get(storedKey)
          return owner ? decodeRange(owner.bytes()) : storedKey
        }),
      hasOwners: owners.mayHaveAny,
      /** Notes whose each row is. Undefined stands for a row that is gone. */
      setOwners: (entries: ReadonlyArray<readonly [storedKey: string, key: string | undefined]>) =>
        owners.write(
          new Map(entries.map(([storedKey, key]) => [
            storedKey,
            key === undefined || key === storedKey ? undefined : new TextBody(key, "text/plain")
          ]))
        ),
      clear: Effect.zipRight(records.clear, owners.clear)
    }
  }
)

/** What is kept beside the copy of one table. */
export type Kept = Effect.Effect.Success<ReturnType<typeof openKept>>
