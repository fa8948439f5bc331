import * as Effect from "effect/Effect"
import { rowWriter, textOfLiteral } from "../../database/rowJson.js"
import { encodeUtf8 } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { valuesOfKey } from "../../records/internal/recordKeys.js"
import { isJson } from "../../wire/jsonScanner.js"
import type { Records } from "../sql/replicaTables.js"
import { type ChangedValue, type Complaints, doubtsRow, hasSourceType } from "./changedValues.js"
import { ColumnTable, keyOfCells } from "./columnTable.js"
import { aboutCopy, type CopyError, type KeyedRow, type RowSchema } from "./copyTypes.js"
import type { Cells, ColumnDialect, TableFacts } from "./dialects/ColumnDialect.js"
import { columnForField, sharedColumn } from "./fitLedger.js"
import type { Kept } from "./keptRecords.js"
import { spellingsOf } from "./keySpellings.js"
import { type Ledger, MOST_LEFT_OUT } from "./ledger.js"
import { rowParser } from "./rowParser.js"

/** What stays the same from one session to the next. */
export interface CopySettings<E> {
  readonly dialect: ColumnDialect
  readonly name: string
  readonly schema: RowSchema<E> | undefined
  readonly complaints: Complaints
  /** Is told of a field that has no column. */
  readonly onLeftOut: (field: string) => Effect.Effect<void>
}

/** Records as what they do to a table. */
export interface RowPage {
  readonly rows: ReadonlyArray<KeyedRow>
  /** The keys of records that are deleted, or are left out because they are invalid. */
  readonly removed: ReadonlyArray<string>
}

/** A stored row, and the record that was looked for. */
export interface Located {
  readonly key: string
  /** The key's cells and its text, as the table spells them. */
  readonly keyCells: Cells
  readonly storedKey: string
  /** The key of the record that the row is a copy of. It is another one if the table takes two keys for one. */
  readonly owner: string
}

/** The JSON object that a string spells, if it does. A column of text gives such a string and that object back alike. */
const objectIn = (json: string | undefined): string | undefined => {
  const text = json?.startsWith('"{') ? textOfLiteral(json) : undefined
  return text?.endsWith("}") && isJson(encodeUtf8(text)) ? text : undefined
}

const NUMBER_OR_ITS_TEXT = /^("?)(-?\d+(?:\.\d+)?|true|false)\1$/

/** One table for the length of one transaction. Its ledger grows as records show new fields, and is saved at the end. */
export class CopySession<E> {
  table: ColumnTable
  /** Whether a row has to be read back. */
  doubts: (cells: Cells) => boolean
  private parse: ReturnType<typeof rowParser>

  constructor(
    readonly settings: CopySettings<E>,
    readonly facts: TableFacts,
    readonly kept: Kept,
    public ledger: Ledger,
    /** How many rows the table should have at least. */
    public rowCount: number
  ) {
    this.table = new ColumnTable(settings.dialect, settings.name, facts, ledger)
    this.doubts = doubtsRow(this.table, ledger)
    this.parse = rowParser(ledger.columns.map(({ field }) => field))
  }

  /** A stored row's key as text, with strings and numbers where the stream has them. */
  keyOf(keyCells: Cells): string {
    const { ledger: { keyIsText }, table } = this
    if (keyCells.length === 1 || !keyIsText) return keyOfCells(keyCells)
    const inStreamForm = (json: string | undefined, index: number) => {
      // A column without a type tells the two apart by itself.
      const digits = /^(any|bytes)$/.test(table.key[index]!.kind) ? undefined : NUMBER_OR_ITS_TEXT.exec(json ?? "")?.[2]
      if (digits === undefined) return json
      return keyIsText[index] ? `"${digits}"` : digits
    }
    return keyOfCells(keyCells.map(inStreamForm))
  }

  /** The first key of a stream shows which of its fields are strings. */
  private learnKeyForm(key: string | undefined): void {
    const { ledger } = this
    if (ledger.keyIsText || key === undefined) return
    this.ledger = { ...ledger, keyIsText: valuesOfKey(key, ledger.key.length)?.map((json) => json[0] === '"') }
  }

  /** Makes the function that says whether the table may spell a row's key in another way than its record does. */
  doubtsKey(): (row: KeyedRow) => boolean {
    const { ledger, table } = this
    const isExact = (index: number) => {
      const { fullType, isArray, kind } = table.columns[index]!
      const isPlain = !isArray
        && (kind === "integer" || kind === "bigint" || /^(text|uuid|character varying.*)$/i.test(fullType))
      return isPlain || (ledger.description?.database === table.dialect.name && hasSourceType(table, ledger, index))
    }
    if (!table.keyIndexes.every(isExact)) return () => true
    // `plainRowsOf` has made this very comparison.
    if (table.key.length === 1 && !this.settings.schema) return () => false
    return ({ cells, key }) => this.keyOf(table.keyCells(cells)) !== key
  }

  /** Notes rows that have been written, of which so many are new. */
  noteWritten(rows: ReadonlyArray<KeyedRow>, added: number): void {
    const { facts, ledger, settings, table } = this
    this.rowCount += added
    if (settings.dialect.name !== "sqlite" || ledger.lastColumn) return
    const { name } = facts.columns.at(-1)!
    const place = table.columns.findIndex((column) => column.name === name)
    const hasValue = place >= 0 && rows.some(({ cells }) => (cells[place] ?? "null") !== "null")
    if (hasValue) this.ledger = { ...ledger, lastColumn: { name, catalogVersion: "" } }
  }

  /** Starts to fill a field's column, or notes that it has none. Says whether there is a new column. */
  private learn(field: string): Effect.Effect<boolean, CopyError> {
    return Effect.gen(this, function*() {
      const { facts, ledger, settings: { dialect, name, onLeftOut } } = this
      // A collection's table has the fields of its schema, and no others.
      if (ledger.columns.some(({ typed }) => typed)) return false
      const column = columnForField(dialect, facts.columns, field)
      if (!column || column.isGenerated) {
        const isListFull = ledger.leftOut.length >= MOST_LEFT_OUT
        this.ledger = isListFull
          ? { ...ledger, mayLeaveOutMore: true }
          : { ...ledger, leftOut: [...ledger.leftOut, field] }
        if (!isListFull) yield* onLeftOut(field)
        return false
      }
      const other = ledger.columns.find((each) => each.name === column.name)
      if (other) return yield* sharedColumn(name, other.field, field)
      this.ledger = { ...ledger, columns: [...ledger.columns, { field, name: column.name }] }
      this.table = new ColumnTable(dialect, name, facts, this.ledger)
      this.doubts = doubtsRow(this.table, this.ledger)
      this.parse = rowParser(this.ledger.columns.map((each) => each.field))
      yield* dialect.prepareTransaction([column])
      return true
    })
  }

  private plainRowsOf(records: Records): Effect.Effect<RowPage, CopyError> {
    return Effect.gen(this, function*() {
      const { name } = this.settings
      const leftOut = new Set(this.ledger.leftOut)
      const rows: Array<KeyedRow> = []
      const removed: Array<string> = []
      for (const [key, body] of records) {
        if (!body) {
          removed.push(key)
          continue
        }
        let parsed = this.parse(body)
        if (!parsed) return yield* aboutCopy(name, `cannot take the record ${quoted(key)}, which is not a JSON object`)
        for (const field of parsed.otherFields) {
          if (leftOut.has(field)) continue
          if (yield* this.learn(field)) parsed = this.parse(body)!
          else leftOut.add(field)
        }
        // A later deletion has only the key to go by.
        const keyCells = this.table.keyCells(parsed.cells)
        if (keyCells.some((json) => json === undefined || json === "null") || keyOfCells(keyCells) !== key) {
          return yield* aboutCopy(
            name,
            `has the key (${this.ledger.key.join(", ")}), which does not give the record's, ${quoted(key)}; `
              + `name the key's columns in order (--key)`
          )
        }
        rows.push({ key, cells: parsed.cells })
      }
      return { rows, removed }
    })
  }

  /** Takes records apart. A row from before a new column was learnt has no cell for it, which stands for NULL. */
  rowsOf(records: Records): Effect.Effect<RowPage, CopyError | E> {
    const { schema } = this.settings
    this.learnKeyForm(records.keys().next().value)
    if (!schema) return this.plainRowsOf(records)
    return Effect.gen(this, function*() {
      const cellsOf = schema.cellsOf(this.table.columns)
      const rows: Array<KeyedRow> = []
      const removed: Array<string> = []
      for (const [key, body] of records) {
        const cells = body && (yield* cellsOf(key, body))
        if (cells) rows.push({ key, cells })
        else removed.push(key)
      }
      yield* this.settings.complaints.changedValues(this.lostNulls(rows))
      return { rows, removed }
    })
  }

  /** NULL stands for an optional field that is absent, so only a column of JSON can hold such a field's `null`. */
  private lostNulls(rows: ReadonlyArray<KeyedRow>): ReadonlyArray<ChangedValue> {
    return this.ledger.columns.flatMap(({ name, typed }, place) => {
      if (!typed?.isOptional || typed.isJson) return []
      const stored = "NULL, which is read as an absent field"
      return rows.filter(({ cells }) => cells[place] === "null").map(({ key }) => ({
        key,
        column: name,
        given: "null",
        stored
      }))
    })
  }

  /** Keeps those of these records that a later patch could not get back from their rows, and forgets the others. */
  keepForPatches(records: Records, { removed, rows }: RowPage): Effect.Effect<void, CopyError> {
    const { kept, ledger, settings } = this
    // A captured stream has no patches.
    if (ledger.description) return Effect.void
    const ambiguous = settings.schema ? [] : rows.filter(({ cells }) => cells.some(objectIn))
    const wanted = new Set([...removed, ...ambiguous.map(({ key }) => key)].filter((key) => records.get(key)))
    const keys = kept.records.mayHaveAny() ? records.keys() : wanted
    return kept.records.write(new Map(Array.from(keys, (key) => [key, wanted.has(key) ? records.get(key) : undefined])))
  }

  /** Finds the rows that the table has for these keys, each with its spellings. */
  locate(
    wanted: ReadonlyArray<{ readonly key: string; readonly keyCells: Cells }>
  ): Effect.Effect<ReadonlyArray<Located>, CopyError> {
    return Effect.gen(this, function*() {
      const found = yield* this.table.find(wanted.map(({ keyCells }) => keyCells), this.table.key)
      const storedKeys = found.map(({ cells }) => this.keyOf(cells))
      const ownerOf = yield* this.kept.ownersOf(storedKeys)
      return found.map(({ cells, index }, place) => ({
        key: wanted[index]!.key,
        keyCells: cells,
        storedKey: storedKeys[place]!,
        owner: ownerOf(storedKeys[place]!)
      }))
    })
  }

  /** Each key under each of its spellings. */
  spell(keys: ReadonlyArray<string>): ReadonlyArray<{ readonly key: string; readonly keyCells: Cells }> {
    const { settings: { schema }, table } = this
    return keys.flatMap((key) =>
      spellingsOf(table, schema?.storedKeyOf(key) ?? key).map((keyCells) => ({ key, keyCells }))
    )
  }

  /** A row as the record that it was made from, as far as a patch can tell. */
  private recordOfRow(): (keyCells: Cells, cells: Cells) => string {
    const { ledger, settings: { schema }, table } = this
    if (schema) {
      const jsonOf = schema.jsonOf(table.columns)
      return (_, cells) => jsonOf(cells)
    }
    const write = rowWriter(table.columns.map((column, index) => ({ ...column, name: ledger.columns[index]!.field })))
    // The table may spell the key in its own way, and holds an object in a column of text as a string.
    return (keyCells, cells) =>
      write(cells.map((json, index) => keyCells[table.keyIndexes.indexOf(index)] ?? objectIn(json) ?? json))
  }

  /** The records of these keys, as a patch needs them. */
  load(keys: ReadonlyArray<string>): Effect.Effect<ReadonlyMap<string, MemoryBody>, CopyError> {
    return Effect.gen(this, function*() {
      const { kept, table } = this
      if (keys.length === 0) return new Map()
      this.learnKeyForm(keys[0])
      const wanted = this.spell([...new Set(keys)])
      const found = yield* table.find(wanted.map(({ keyCells }) => keyCells), table.columns)
      const storedKeys = found.map(({ cells }) => this.keyOf(table.keyCells(cells)))
      const ownerOf = yield* kept.ownersOf(storedKeys)
      const recordOf = this.recordOfRow()
      const records = new Map<string, MemoryBody>()
      found.forEach(({ cells, index }, place) => {
        const { key, keyCells } = wanted[index]!
        if (ownerOf(storedKeys[place]!) !== key) return
        const spelling = keyCells.length === 1 && storedKeys[place] === key ? table.keyCells(cells) : keyCells
        records.set(key, new TextBody(recordOf(spelling, cells), JSON_TYPE))
      })
      for (const [key, body] of yield* kept.records.load(keys)) records.set(key, body)
      return records
    })
  }
}
