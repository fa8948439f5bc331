import * as Effect from "effect/Effect"
import { createHash } from "node:crypto"
import { omitsNull, rowWriter } from "../../database/rowJson.js"
import { encodeUtf8 } from "../../internal/bytes.js"
import { describe, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { ExtraHeaders } from "../../model/Entity.js"
import { InvalidInput } from "../../model/errors.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import type { ColumnDescription, TableDescription } from "../../model/TableDescription.js"
import { keyOfValues, valuesOfKey } from "../../records/internal/recordKeys.js"
import { entityLimits, keyProblem } from "../../wire/entities/entityCheck.js"
import { isJson } from "../../wire/jsonScanner.js"
import { keyPrefixOf, OMITS_MEMBER, PREVIOUS_KEY } from "../../wire/tableKeys.js"
import { tenantSegmentOf } from "../../wire/tenants.js"
import type { Capture, FittedTable, TableName } from "./Capture.js"
import { isStandIn, keyInTenant, splitTenantKey, standInKey } from "./tenantKeys.js"

/** The largest row. It is no option, since every node that carries a capture has to agree on it. */
export const MOST_ROW_BYTES = entityLimits({}).maxEntityBytes
/** How much of a backlog, or of a table, is read at a time. */
export const BATCH_ROWS = 5000
export const BATCH_BYTES = 8 * 1024 * 1024
/** Finding a pending row that cannot be carried takes several reads. Past so many, the whole backlog is given up. */
export const MOST_SKIPPED_ROWS = 100

/** The error that says what is wrong with a table. */
export const aboutTable = ({ table }: Pick<TableName, "table">, detail: string): InvalidInput =>
  new InvalidInput({ detail: `the table ${quoted(table)} ${detail}` })

/** The error for a row that no entity can hold. */
export const rowTooLarge = (table: Pick<TableName, "table">): InvalidInput =>
  aboutTable(table, `has a row of more than ${MOST_ROW_BYTES} bytes; shorten it, or leave its column out (--columns)`)

/** The error for a row with text that JSON cannot hold. `key` is safe to print. */
export const rowNotUtf8 = (table: Pick<TableName, "table">, key: string): InvalidInput =>
  aboutTable(table, `has text that cannot be given as UTF-8, in the row with the key ${key}; correct that row`)

/** Why a pending row with a layout that no table has cannot be carried. `cause` is what a trigger has said. */
export const gapAt = (layout: number, cause: string | null) => ({
  layout,
  reason: layout < 0
    ? `a change to its table was not recorded: ${cause}`
    : "a change was recorded while its table was being altered"
})

/** What can keep a row from being copied: its key, its size, or text that is not UTF-8. */
export const FLAWS = ["Key", "Size", "Text"] as const

/** One of `FLAWS`. */
export type Flaw = typeof FLAWS[number]

/** A row, or the deletion of one. */
export interface RowChange {
  readonly operation: "PUT" | "DELETE"
  readonly key: string
  /** Its `source` is the JSON as text. */
  readonly body: MemoryBody & Pick<TextBody, "source">
  readonly extraHeaders?: ExtraHeaders
  /** Set on a PUT of a partitioned table's row that cannot be copied (tenants/stoppedTenants.ts). It has no real body. */
  readonly flaw?: Flaw
}

/** A database's text for each value of a row or a key. Undefined stands for NULL. */
export type Cells = ReadonlyArray<string | undefined>

/** The columns of a table's key, in the key's order. */
export const keyColumnsOf = ({ columns, key }: TableDescription): ReadonlyArray<ColumnDescription> =>
  key.map((name) => columns.find((column) => column.name === name)!)

const withTenant = (columns: ReadonlyArray<ColumnDescription>, { tenantColumn }: FittedTable) =>
  !tenantColumn || columns.some(({ name }) => name === tenantColumn.name) ? columns : [...columns, tenantColumn]

/** What is recorded and read of a row: the published columns, and then the tenant's unless it is one of them. */
export const recordedColumnsOf = (table: FittedTable): ReadonlyArray<ColumnDescription> =>
  withTenant(table.description.columns, table)

/** Likewise for a key. */
export const recordedKeyOf = (table: FittedTable): ReadonlyArray<ColumnDescription> =>
  withTenant(keyColumnsOf(table.description), table)

/** How a database's text for a value is read. */
export interface ValueReader {
  readonly jsonOf: (column: ColumnDescription, text: string) => string
  /** What kind of value it is, if it could have the name of another value's tenant. */
  readonly whyNoTenant?: (column: ColumnDescription, text: string) => string | undefined
  /** What is wrong with a partitioned table's value that could not be read. Its text then only stands for it. */
  readonly flawOf?: (text: string) => Flaw | undefined
}

const NO_BODY = new TextBody("{}", JSON_TYPE)
const SHOWN_KEY_LENGTH = 40

/** The start of a key, by which a person can find its row, and a digest of its values. */
const standInFor = (values: Cells) => {
  const start = keyOfValues(values.map((value) => value ?? "null")).slice(0, SHOWN_KEY_LENGTH)
  const digest = createHash("sha256").update(JSON.stringify(values)).digest("hex").slice(0, 32)
  return `${start.replace(/[\0\p{Cs}]/gu, "\uFFFD")}… ${digest}`
}

/** Says that a partitioned table has a row at the key of a change, which cannot be copied. */
export const flawed = ({ key }: RowChange, flaw: Flaw): RowChange => (
  { operation: "PUT", key, body: NO_BODY, flaw: isStandIn(key) ? "Key" : flaw }
)

/** The headers of a row that has no member for one of its columns, in a stream of many tables. */
export const OMITTING: ExtraHeaders = { [OMITS_MEMBER]: "true" }

/** What the keys of a table's rows start with. */
export const prefixOf = ({ name }: FittedTable) => name === undefined ? "" : keyPrefixOf(name)

/** Takes the tenant, if its table has any, off the key of a change. */
const splitKey = ({ tenantColumn }: FittedTable, key: string) =>
  tenantColumn ? splitTenantKey(key) : { tenant: undefined, key }

/** Finds the tenant in the cells of the `recorded` columns. A row with NULL there is never recorded or read. */
const tenantFinder = (table: FittedTable, recorded: ReadonlyArray<ColumnDescription>, reader: ValueReader) => {
  const column = table.tenantColumn
  if (!column) return () => undefined
  const place = recorded.findIndex(({ name }) => name === column.name)
  return (cells: Cells) => {
    const text = cells[place]
    const kind = text === undefined ? "NULL" : reader.whyNoTenant?.(column, text)
    if (kind === undefined) return tenantSegmentOf(keyOfValues([reader.jsonOf(column, text!)]))
    throw aboutTable(table, `has ${kind} in ${quoted(column.name)}, where that cannot name a tenant; correct that row`)
  }
}

/** Turns a recorded row or key into a change. Past a limit, that has a `flaw` if it has a tenant, and otherwise the functions throw `InvalidInput`. */
export const changeMaker = (table: FittedTable, reader: ValueReader) => {
  const { jsonOf } = reader
  const flawOf = table.tenantColumn && reader.flawOf
  const keyColumns = keyColumnsOf(table.description)
  const prefix = prefixOf(table)
  const atStandIn = (operation: RowChange["operation"], keyValues: Cells, tenant: string): RowChange => {
    const key = standInKey(tenant, prefix + standInFor(keyValues))
    return { operation, key, body: NO_BODY, ...operation === "PUT" && { flaw: "Key" } }
  }
  const ofJson = (given: ReadonlyArray<ColumnDescription>, operation: RowChange["operation"]) => {
    const write = rowWriter(given)
    // Released kinds of stream get no new header.
    const omissible = prefix === ""
      ? []
      : given.flatMap((column, place) => omitsNull(column) ? place : [])
    const places = keyColumns.map((column) => given.indexOf(column))
    return (values: Cells, tenant: string | undefined): RowChange => {
      const keyValues = places.map((place) => values[place])
      if (!keyValues.every((value) => value !== undefined)) {
        if (tenant !== undefined) return atStandIn(operation, keyValues, tenant)
        throw aboutTable(table, "has a row with NULL in its key")
      }
      const recordKey = prefix + keyOfValues(keyValues)
      const problem = keyProblem(recordKey)
      if (problem !== undefined) {
        if (tenant !== undefined) return atStandIn(operation, keyValues, tenant)
        throw aboutTable(table, `has a row that cannot be copied: ${problem}`)
      }
      const key = tenant === undefined ? recordKey : keyInTenant(tenant, recordKey)
      const body = new TextBody(write(values), JSON_TYPE)
      if (body.contentLength > MOST_ROW_BYTES) {
        if (tenant !== undefined) return flawed({ operation, key, body }, "Size")
        throw rowTooLarge(table)
      }
      const omitsMember = omissible.some((place) => values[place] === undefined)
      return omitsMember ? { operation, key, body, extraHeaders: OMITTING } : { operation, key, body }
    }
  }
  const removeValues = ofJson(keyColumns, "DELETE")
  const ofCells = (given: ReadonlyArray<ColumnDescription>, operation: RowChange["operation"]) => {
    const make = ofJson(given, operation)
    const tenantOf = tenantFinder(table, withTenant(given, table), reader)
    const keyPlaces = keyColumns.map((column) => given.indexOf(column))
    const checkedCells = flawOf ? given.length : 0
    const flawAt = (cells: Cells, place: number) => cells[place] === undefined ? undefined : flawOf?.(cells[place])
    const ofFlawed = (cells: Cells, flaw: Flaw, tenant: string) => {
      const keyFlaws = keyPlaces.map((place) => flawAt(cells, place))
      // Its deletion could not be told to be of the same row.
      if (keyFlaws.includes("Size")) throw rowTooLarge(table)
      const keyValues = keyPlaces.map((place, index) =>
        cells[place] === undefined || keyFlaws[index] ? cells[place] : jsonOf(given[place]!, cells[place])
      )
      if (keyFlaws.includes("Text")) return atStandIn(operation, keyValues, tenant)
      return flawed(removeValues(keyValues, tenant), flaw)
    }
    return (cells: Cells) => {
      for (let place = 0; place < checkedCells; place++) {
        const flaw = flawAt(cells, place)
        if (flaw) return ofFlawed(cells, flaw, tenantOf(cells)!)
      }
      const values = given.map((column, index) => cells[index] === undefined ? undefined : jsonOf(column, cells[index]))
      return make(values, tenantOf(cells))
    }
  }
  return {
    put: ofCells(table.description.columns, "PUT"),
    remove: ofCells(keyColumns, "DELETE"),
    /** Takes a key and its `readingsOf`. */
    removeReadings: (key: string, readings: ReadonlyArray<Cells>) =>
      readings.map((values) => removeValues(values, splitKey(table, key).tenant))
  }
}

/** Whether two changes to a table go to the same stream. */
export const shareTenant = (table: FittedTable, one: RowChange, other: RowChange): boolean =>
  splitKey(table, one.key).tenant === splitKey(table, other.key).tenant

/**
 * A row that one UPDATE has given another key. In a stream of many tables it says so, so that a copy can do the same.
 * A tenant learns nothing of the key that a row had in another.
 */
export const movedFrom = (table: FittedTable, row: RowChange, previous: RowChange | undefined): RowChange => {
  if (previous === undefined || table.name === undefined || previous.key === row.key) return row
  if (!shareTenant(table, previous, row) || (table.tenantColumn && isStandIn(previous.key))) return row
  const { key } = splitKey(table, previous.key)
  return { ...row, extraHeaders: { ...row.extraHeaders, [PREVIOUS_KEY]: encodeURIComponent(key) } }
}

/** Finds the table of a pending row by its layout, together with what `make` gives for it. */
export const byLayout = <Made>({ tables }: Capture, make: (table: FittedTable) => Made) => {
  const made = new Map<number, (Made & { readonly table: FittedTable }) | undefined>()
  return (layout: number) => {
    if (made.has(layout)) return made.get(layout)
    const table = tables.find((each) => each.layout === layout)
    made.set(layout, table && { table, ...make(table) })
    return made.get(layout)
  }
}

/** Whether a column would have written a key such as `1` or `true` as a JSON string, as it stands, or either way. */
export type Spelling = "Quoted" | "Bare" | "Either"

/**
 * The JSON of the values that a record's key may have been made from. A key of one column has lost its quotes, so there
 * may be two readings.
 */
export const readingsOf = (
  table: FittedTable,
  recordKey: string,
  spellingOf: (column: ColumnDescription, key: string) => Spelling
): ReadonlyArray<ReadonlyArray<string>> => {
  const columns = keyColumnsOf(table.description)
  const key = splitKey(table, recordKey).key.slice(prefixOf(table).length)
  const values = valuesOfKey(key, columns.length)
  if (!values) throw aboutTable(table, `cannot have had the key ${quoted(key)}`)
  if (columns.length > 1 || key.startsWith('"') || !isJson(encodeUtf8(key))) return [values]
  return { Quoted: [values], Bare: [[key]], Either: [[key], values] }[spellingOf(columns[0]!, key)]
}

/** Runs the functions of a `changeMaker`. */
export const converting = <A>(convert: () => A): Effect.Effect<A, InvalidInput> =>
  Effect.try({
    try: convert,
    catch: (cause) => cause instanceof InvalidInput ? cause : new InvalidInput({ detail: describe(cause) })
  })
