// A SQL sink keeps a few tables of its own beside the user's. Their names start with `datareplication_` and the table's
// role, and end with the user's name, so that neither a table of the user's nor another replica's can have one of them.
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type { SinkDatabase } from "../../database/Database.js"
import { cutName, foldSqliteName, POSTGRES_NAME_BYTES } from "../../database/names.js"
import { utf8Length } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import { Fingerprint } from "../../records/internal/Fingerprint.js"
import { NO_HEADERS } from "../../wire/entities/entityHeaders.js"

/** The names of a replica's own tables, in the schema of its table. */
export interface Bookkeeping {
  /** What the replica is called in messages. */
  readonly replica: string
  /** The format that these names belong to. */
  readonly version: 1 | 2
  /** The checkpoint, and the run that may write. */
  readonly state: string
  /** A snapshot or a large transaction, until all of it has arrived. */
  readonly staging: string
  /** What a copy in real columns knows about its table. */
  readonly ledger: string
  /** What real columns could not hold: invalid records, and keys that the table spells in another way. */
  readonly kept: string
  /** The rows for an empty table, until all of them have arrived. It exists only meanwhile. */
  readonly load: string
}

const OWN_NAME = /(^|\.)datareplication_(state|staging|ledger|kept|load)_[^.]*$/i

/** Says why a table cannot be a replica, if its name is of the kind that this library keeps for itself. */
export const reservedNameProblem = (table: string): string | undefined =>
  OWN_NAME.test(table) ? `the name ${quoted(table)} is kept for a replica's own tables; choose another` : undefined

/** A short text of letters and digits that stands for any text. */
export const hashOf = (text: string) => {
  const fingerprint = new Fingerprint()
  fingerprint.add({ extraHeaders: NO_HEADERS }, new TextBody(text, JSON_TYPE))
  return fingerprint.value.replaceAll("-", "")
}

/** PostgreSQL would cut a long name, and two replicas could then share a table. */
const withinLimit = (name: string) => {
  if (utf8Length(name) <= POSTGRES_NAME_BYTES) return name
  const ending = `_${hashOf(name)}`
  return cutName(name, POSTGRES_NAME_BYTES - ending.length) + ending
}

/** The names in format 1. Databases other than SQLite and PostgreSQL keep them, since their users make the tables. */
export const firstBookkeeping = (table: string): Bookkeeping => ({
  replica: table,
  version: 1,
  state: `${table}_state`,
  staging: `${table}_staging`,
  ledger: `${table}_columns`,
  kept: "",
  load: ""
})

/** The names for a replica in this table. */
export const bookkeepingOf = ({ sql }: SinkDatabase, table: string): Bookkeeping => {
  const schema = table.slice(0, table.lastIndexOf(".") + 1)
  const name = table.slice(schema.length)
  // Two spellings that the database takes for one table have to find one state.
  const comparable = sql.onDialectOrElse({
    pg: () => cutName(name),
    sqlite: () => foldSqliteName(name),
    orElse: () => undefined
  })
  if (comparable === undefined) return firstBookkeeping(table)
  const own = (role: string) => schema + withinLimit(`datareplication_${role}_${comparable}`)
  return {
    replica: table,
    version: 2,
    state: own("state"),
    staging: own("staging"),
    ledger: own("ledger"),
    kept: own("kept"),
    load: own("load")
  }
}

/**
 * On PostgreSQL, two sessions that both find a table missing collide in the catalog, so they take turns. SQLite gets no
 * transaction, which would wait for the write lock even when there is nothing to change.
 */
export const changingTables = <A, E, R>(
  { query, sql, transaction }: SinkDatabase,
  change: Effect.Effect<A, E, R>
): Effect.Effect<A, E | SqlError, R> => {
  const takeTurn = query("SELECT pg_advisory_xact_lock(hashtextextended('datareplication tables', 0))")
  return sql.onDialectOrElse({ pg: () => transaction(Effect.zipRight(takeTurn, change)), orElse: () => change })
}
