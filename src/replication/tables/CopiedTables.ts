import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import type { StreamTable } from "../../model/TableDescription.js"
import type { CopyError, Target } from "../columns/copyTypes.js"
import type { ColumnDialect } from "../columns/dialects/ColumnDialect.js"
import { rowParser } from "../columns/rowParser.js"
import { TableCopy } from "../columns/TableCopy.js"
import type { Bookkeeping } from "../sql/bookkeeping.js"
import type { TablesSinkOptions } from "../SqlSinkTypes.js"
import { caveatOf, fits, ladderOf } from "./columnTypes.js"
import { enumTypeOf } from "./enumTypes.js"
import { markSetAside, refuseIfReplaced, unmarkSetAside } from "./setAsideTables.js"
import { tableDialect } from "./tableDialect.js"
import {
  isCopied,
  isSetAside,
  type PlacedEntry,
  type TableEntries,
  tableEntries,
  type TableEntry
} from "./tableEntries.js"
import { choosePlace, matches } from "./tablePlaces.js"

const typeIn = (entry: TableEntry | undefined, name: string) =>
  entry?.types[entry.description.columns.findIndex((column) => column.name === name)]

const warnOfLostColumns = ({ description, place }: PlacedEntry, before: TableEntry) =>
  Effect.forEach(
    before.description.columns.filter(({ name }) => !description.columns.some((column) => column.name === name)),
    ({ name }) =>
      Effect.logWarning(
        `The source of the table ${quoted(place)} has dropped or renamed its column ${quoted(name)}, `
          + "which stays here and is NULL"
      )
  )

/** The tables of one stream's copy, for the length of a run. It decides where each goes, and with which types. */
export class CopiedTables {
  readonly entries: TableEntries
  private readonly copies = new Map<string, { readonly entry: PlacedEntry; readonly copy: TableCopy<never> }>()

  constructor(
    readonly dialect: ColumnDialect,
    readonly names: Bookkeeping,
    readonly options: TablesSinkOptions & { readonly rebind: boolean }
  ) {
    this.entries = tableEntries(dialect, names.replica)
  }

  /** Whether the user wants a table copied. */
  readonly isPicked = (table: StreamTable): boolean =>
    this.options.tables?.some((pattern) => matches(pattern, table)) ?? true

  /** The writer of a table. */
  copyOf(entry: PlacedEntry): TableCopy<never> {
    const { name } = entry.description
    const known = this.copies.get(name)
    if (known?.entry === entry) return known.copy
    const copy = new TableCopy<never>(tableDialect(this.dialect, entry), this.names, {
      table: entry.place,
      entry: name,
      key: undefined,
      isStrict: this.options.strict ?? true,
      schema: undefined
    })
    this.copies.set(name, { entry, copy })
    return copy
  }

  /** The entry that a table is to have with this description. A column that has been widened stays so. */
  plan(description: StreamTable, before: TableEntry | undefined): Effect.Effect<PlacedEntry, CopyError> {
    return Effect.gen(this, function*() {
      const { dialect, names, options } = this
      const place = before?.place ?? (yield* choosePlace(dialect, names.replica, description, options.rebind))
      if (isSetAside(before) && !options.rebind) {
        yield* refuseIfReplaced(this.copyOf(before), description.name)
      }
      const types: Array<string> = []
      for (const column of description.columns) {
        const ladder = ladderOf(dialect, description, column)
        const wasSame = before?.description.columns.some(({ fullType, name }) =>
          name === column.name && fullType === column.fullType
        )
        const kept = wasSame ? ladder.find((type) => type === typeIn(before, column.name)) : undefined
        types.push((yield* enumTypeOf(dialect, column)) ?? kept ?? ladder[0]!)
      }
      return { description, status: "copied", place, isMade: before?.isMade ?? false, types }
    })
  }

  /** An entry whose types hold these rows. It is the same object if its own do. */
  widenFor(entry: PlacedEntry, pages: Target["pages"]): Effect.Effect<PlacedEntry, CopyError> {
    const { description } = entry
    const { columns } = description
    if (this.dialect.name !== "postgres" || description.database !== "sqlite") return Effect.succeed(entry)
    const parse = rowParser(columns.map(({ name }) => name))
    return Stream.runFold(pages, entry, (soFar, records) => {
      let { types } = soFar
      for (const body of records.values()) {
        const cells = body && parse(body)?.cells
        cells?.forEach((json, index) => {
          const column = columns[index]!
          if (fits(types[index]!, column, json)) return
          const ladder = ladderOf(this.dialect, description, column)
          types = types.with(
            index,
            ladder.slice(ladder.indexOf(types[index]!)).find((type) => fits(type, column, json))!
          )
        })
      }
      return types === soFar.types ? soFar : { ...soFar, types }
    })
  }

  /** Stores a table's entry, and tells the user what is new in it and would surprise them. */
  save(entry: PlacedEntry, before: TableEntry | undefined): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const { description, place, types } = entry
      yield* this.entries.write(entry)
      if (isSetAside(before)) yield* unmarkSetAside(this.dialect, place)
      if (before?.place === undefined && place !== description.name) {
        yield* Effect.logWarning(`The table ${quoted(description.name)} is copied to ${quoted(place)}`)
      }
      if (before?.place !== undefined) yield* warnOfLostColumns(entry, before)
      for (const [index, column] of description.columns.entries()) {
        const type = types[index]!
        const earlier = typeIn(before, column.name)
        if (type === earlier) continue
        const isWidened = earlier !== undefined && before?.description.form === description.form
        const caveat = caveatOf(this.dialect, description, column, type)
          ?? (isWidened ? `has been widened to ${type}, since ${earlier} does not hold all of its values` : undefined)
        if (caveat) {
          yield* Effect.logWarning(`The column ${quoted(column.name)} of the table ${quoted(place)} ${caveat}`)
        }
      }
    })
  }

  /** Notes that a table is not copied, because it has left the stream or is not picked. Any rows stay as they are. */
  setAside(description: StreamTable | undefined, before: TableEntry | undefined): Effect.Effect<void, CopyError> {
    const known = description ?? before?.description
    if (!known) return Effect.void
    // A real table keeps the description that it was made for.
    const entry = before?.place === undefined ? { description: known, isMade: false, types: [] } : before
    const write = this.entries.write({ ...entry, status: description ? "skipped" : "left" })
    if (!isCopied(before)) return write
    const cause = description ? "is no longer picked" : "has left the stream"
    return Effect.zipRight(
      Effect.zipRight(write, markSetAside(this.dialect, before.place)),
      Effect.logWarning(
        `The table ${quoted(known.name)} ${cause}. Its rows stay in ${
          quoted(before.place)
        }, and are not kept up to date`
      )
    )
  }
}
