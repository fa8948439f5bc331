// The statements on a user's table. Each takes many rows at once, as a table `v` that the dialect makes of parameters.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import type { TableColumn } from "../../database/catalog.js"
import type { Row } from "../../database/Database.js"
import { quoteName, quoteTable } from "../../database/names.js"
import { describe } from "../../internal/safeText.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { aboutCopy, type CopyError } from "./copyTypes.js"
import type { Cells, ColumnDialect, TableFacts } from "./dialects/ColumnDialect.js"
import type { PackedRows } from "./dialects/postgresPacking.js"
import type { Ledger } from "./ledger.js"

/** A statement over `v`, and how to run it if not as it is. */
/** The names that a table of given rows has for these columns. */
const givenOf = (columns: ReadonlyArray<TableColumn>) => columns.map((_, index) => `c${index}`).join(", ")

type Run = (rowsTable: string, parameters: ReadonlyArray<unknown>) => Effect.Effect<ReadonlyArray<Row>, CopyError>

/** A row that a lookup has found. `index` says which of the lookup's keys or rows led to it. */
export interface Found {
  readonly index: number
  readonly cells: Cells
}

/** How a stored row stands to a given one. */
export interface Comparison extends Found {
  /** The columns that writing the given row would change. */
  readonly differing: ReadonlyArray<TableColumn>
  /** The columns that would stay as they are, and yet do not hold the given value, because they have changed it. */
  readonly lossy: ReadonlyArray<TableColumn>
}

/** A column of the table, which every statement calls `t`. */
export const stored = ({ name }: TableColumn): string => `t.${quoteName(name)}`

/** A list of columns' names as SQL. */
export const namesOf = (columns: ReadonlyArray<TableColumn>): string =>
  columns.map(({ name }) => quoteName(name)).join(", ")

/** SQL that makes a key's column compare as the primary key does. */
export const collate = ({ collation }: TableColumn): string => collation ? ` COLLATE ${quoteName(collation)}` : ""

/** The key of a row's key cells. */
export const keyOfCells = (cells: Cells): string =>
  keyOfValues(
    cells.map((json = "null") => json[0] === '"' && json.includes("\\") ? JSON.stringify(JSON.parse(json)) : json)
  )

/** A user's table, of which only the filled columns are ever read or written. */
export class ColumnTable {
  /** In the ledger's order, which is that of every row's cells. */
  readonly columns: ReadonlyArray<TableColumn>
  readonly key: ReadonlyArray<TableColumn>
  readonly keyIndexes: ReadonlyArray<number>
  /** Its name as SQL, for every statement but an INSERT. */
  readonly sql: string
  /** Whether the database itself keeps two rows from having one key. */
  readonly hasUniqueKey: boolean

  constructor(readonly dialect: ColumnDialect, readonly name: string, readonly facts: TableFacts, ledger: Ledger) {
    const byName = new Map(facts.columns.map((column) => [column.name, column]))
    this.columns = ledger.columns.map(({ name: filled, typed }) => {
      const column = byName.get(filled)!
      return typed?.isJson ? { ...column, kind: "json" } : column
    })
    this.keyIndexes = ledger.key.map((field) => ledger.columns.findIndex((column) => column.field === field))
    this.key = this.keyIndexes.map((index) => this.columns[index]!)
    this.sql = facts.hasHeirs ? `ONLY ${quoteTable(name)}` : quoteTable(name)
    const isKey = (column: string) => this.key.some((each) => each.name === column)
    this.hasUniqueKey = facts.uniqueIndexes.some((index) => index.length > 0 && index.every(isKey))
  }

  /** The cells of a row's key. */
  keyCells(cells: Cells): Cells {
    return this.keyIndexes.map((index) => cells[index])
  }

  /** SQL for whether `t` has the key whose cells are at these places of `v`. */
  sameKey(places: ReadonlyArray<number> = this.key.map((_, index) => index)): string {
    return this.key.map((column, index) => `${stored(column)}${collate(column)} = v.c${places[index]}`).join(" AND ")
  }

  /** SQL for whether `t` has one of the keys that a SELECT gives. */
  keyIsIn(select: string): string {
    return `(${this.key.map((column) => stored(column) + collate(column)).join(", ")}) IN (${select})`
  }

  /** The SQL of `v` and its parameters, for rows that one statement can take. */
  private encode(columns: ReadonlyArray<TableColumn>, rows: ReadonlyArray<Cells>) {
    const misfit = (cause: unknown) => aboutCopy(this.name, `cannot take a record: ${describe(cause)}`)
    return Effect.try({ try: () => this.dialect.rowsTable(columns, rows), catch: misfit })
  }

  /** Runs a statement over rows of these columns. It gives each part's result with the index of its first row. */
  private inParts(columns: ReadonlyArray<TableColumn>, rows: ReadonlyArray<Cells>, run: Run) {
    const size = this.dialect.rowsPerStatement(columns.length)
    return Effect.forEach(
      Arr.chunksOf(rows, size),
      (part, index) =>
        this.encode(columns, part).pipe(
          Effect.flatMap(([rowsTable, parameters]) => run(rowsTable, parameters)),
          Effect.map((result) => ({ first: index * size, result }))
        )
    )
  }

  /** Runs a statement that is made from the SQL of `v`. */
  run(
    columns: ReadonlyArray<TableColumn>,
    rows: ReadonlyArray<Cells>,
    statement: (rowsTable: string) => string
  ): Effect.Effect<void, CopyError> {
    return Effect.asVoid(this.inParts(columns, rows, (v, parameters) => this.dialect.query(statement(v), parameters)))
  }

  /** SQL that selects these columns in the form that `cellsOf` takes. */
  select(columns: ReadonlyArray<TableColumn>): string {
    return columns.map((column) => this.dialect.select(stored(column))).join(", ")
  }

  /** The cells of a row that starts with `select(columns)`. */
  cellsOf(columns: ReadonlyArray<TableColumn>, row: Row): Cells {
    return columns.map((column, index) =>
      row[index] === null ? undefined : this.dialect.jsonOf(column, String(row[index]))
    )
  }

  /** Some columns of the rows that have these keys. */
  find(
    keys: ReadonlyArray<Cells>,
    columns: ReadonlyArray<TableColumn>
  ): Effect.Effect<ReadonlyArray<Found>, CopyError> {
    const read: Run = (v, parameters) =>
      this.dialect.readValues(
        columns,
        (last) => `SELECT ${this.select(columns)}, v.n, ${last} FROM ${v} JOIN ${this.sql} AS t ON ${this.sameKey()}`,
        parameters
      )
    return Effect.map(
      this.inParts(this.key, keys, read),
      (parts) =>
        parts.flatMap(({ first, result }) =>
          result.map((row) => ({ index: first + Number(row[columns.length]), cells: this.cellsOf(columns, row) }))
        )
    )
  }

  /** Every row. */
  get all(): Effect.Effect<ReadonlyArray<Cells>, CopyError> {
    const { columns } = this
    return Effect.map(
      this.dialect.readValues(columns, (last) => `SELECT ${this.select(columns)}, ${last} FROM ${this.sql} AS t`),
      (rows) => rows.map((row) => this.cellsOf(columns, row))
    )
  }

  /** The number of rows. */
  get count(): Effect.Effect<number, CopyError> {
    return Effect.map(this.dialect.query(`SELECT count(*) FROM ${this.sql}`), (rows) => Number(rows[0]![0]))
  }

  /** Whether any row meets a condition. */
  has(condition = "1 = 1"): Effect.Effect<boolean, CopyError> {
    return Effect.map(
      this.dialect.query(`SELECT 1 FROM ${this.sql} AS t WHERE ${condition} LIMIT 1`),
      ({ length }) => length > 0
    )
  }

  /** Compares rows with the stored ones that have their keys. A row that is missing has no comparison. */
  compare(rows: ReadonlyArray<Cells>): Effect.Effect<ReadonlyArray<Comparison>, CopyError> {
    const { columns, dialect } = this
    // One value for each column, since PostgreSQL selects hardly more values than a table may have columns.
    const marked = columns.map((column, index) => {
      const mark = `CASE WHEN ${dialect.differs(column, stored(column), `v.c${index}`)} THEN '!' ELSE '=' END`
      return `${mark} || coalesce('+' || ${dialect.select(stored(column))}, '')`
    })
    const from = (v: string) => `FROM ${v} JOIN ${this.sql} AS t ON ${this.sameKey(this.keyIndexes)}`
    const read: Run = (v, parameters) =>
      dialect.readValues(columns, (last) => `SELECT ${marked.join(", ")}, v.n, ${last} ${from(v)}`, parameters)
    const comparisonOf = (index: number, row: Row): Comparison => {
      const texts = columns.map((_, place) => String(row[place]).length > 1 ? String(row[place]).slice(2) : null)
      const isDiffering = (place: number) => String(row[place])[0] === "!"
      const isLossy = (column: TableColumn, place: number) => {
        const json = rows[index]![place]
        const text = texts[place]
        return !isDiffering(place) && json !== undefined && typeof text === "string"
          && !dialect.keeps(column, json, text)
      }
      return {
        index,
        cells: this.cellsOf(columns, texts),
        differing: columns.filter((_, place) => isDiffering(place)),
        lossy: columns.filter(isLossy)
      }
    }
    return Effect.map(
      this.inParts(columns, rows, read),
      (parts) =>
        parts.flatMap(({ first, result }) =>
          result.map((row) => comparisonOf(first + Number(row[columns.length]), row))
        )
    )
  }

  /** SQL for the start of an INSERT that fills these columns. */
  insertInto(columns: ReadonlyArray<TableColumn>): string {
    const { dialect, facts, name } = this
    return `INSERT ${facts.onConflict} INTO ${quoteTable(name)} (${namesOf(columns)}) ${dialect.overriding}`
  }

  /** Does this process's share of `insert`, and gives the effect that has the database do the rest. */
  prepareInsert(rows: ReadonlyArray<Cells>): Effect.Effect<Effect.Effect<void, CopyError>, CopyError> {
    const { columns, dialect } = this
    const given = givenOf(columns)
    const start = this.insertInto(columns)
    const parts = Arr.chunksOf(rows, dialect.rowsPerStatement(columns.length))
    return Effect.map(
      Effect.forEach(parts, (part) => this.encode(columns, part)),
      Effect.forEach(([v, parameters]) => dialect.query(`${start} SELECT ${given} FROM ${v}`, parameters), {
        discard: true
      })
    )
  }

  /** Adds rows. It is no upsert, which would fire the user's insert triggers for rows that are there already. */
  insert(rows: ReadonlyArray<Cells>): Effect.Effect<void, CopyError> {
    return Effect.flatten(this.prepareInsert(rows))
  }

  /** The statement of `set`, from the SQL of `v`. Undefined if there is no column to set. */
  private updateFrom(given: ReadonlyArray<TableColumn>, keyPlaces: ReadonlyArray<number>) {
    const places = given.flatMap(({ isInsertOnly }, index) => isInsertOnly || keyPlaces.includes(index) ? [] : [index])
    if (places.length === 0) return undefined
    const assignments = places.map((place) => `${quoteName(given[place]!.name)} = v.c${place}`)
    const differences = places.map((place) => this.dialect.differs(given[place]!, stored(given[place]!), `v.c${place}`))
    // A list, because SQLite takes no chain of more than 1,000 ORs.
    return (v: string) => `UPDATE ${this.facts.onConflict} ${this.sql} AS t SET ${assignments.join(", ")}
      FROM ${v} WHERE ${this.sameKey(keyPlaces)} AND (1 = 1) IN (${differences.join(", ")})`
  }

  /** Sets some columns of the rows whose key cells are at `keyPlaces`, and touches no row that has those values. */
  private set(
    given: ReadonlyArray<TableColumn>,
    rows: ReadonlyArray<Cells>,
    keyPlaces: ReadonlyArray<number>
  ): Effect.Effect<void, CopyError> {
    const update = this.updateFrom(given, keyPlaces)
    return update ? this.run(given, rows, update) : Effect.void
  }

  /** An upsert would evaluate the defaults of the user's columns, and check them, also for rows that are there. */
  private mergeFrom(v: string, parameters: ReadonlyArray<unknown>): Effect.Effect<number, CopyError> {
    const { columns, dialect, keyIndexes } = this
    const given = givenOf(columns)
    const update = this.updateFrom(columns, keyIndexes)
    const updated = update ? `${update("datareplication_given AS v")} RETURNING v.n` : "SELECT -1 AS n"
    const statement = `WITH datareplication_given AS (SELECT * FROM ${v}),
      datareplication_updated AS (${updated}),
      datareplication_added AS (${this.insertInto(columns)} SELECT ${given} FROM datareplication_given AS v
        WHERE n NOT IN (SELECT n FROM datareplication_updated)
          AND NOT EXISTS (SELECT FROM ${this.sql} AS t WHERE ${this.sameKey(keyIndexes)})
        RETURNING 1)
      SELECT count(*) FROM datareplication_added`
    return Effect.map(dialect.query(statement, parameters), (rows) => Number(rows[0]![0]))
  }

  /** On PostgreSQL, does `update` and `insert` in one statement, each for its rows. It gives the number of new ones. */
  merge(rows: ReadonlyArray<Cells>): Effect.Effect<number, CopyError> {
    const { columns, dialect } = this
    return Effect.reduce(
      Arr.chunksOf(rows, dialect.rowsPerStatement(columns.length)),
      0,
      (sum, part) =>
        this.encode(columns, part).pipe(
          Effect.flatMap(([v, parameters]) => this.mergeFrom(v, parameters)),
          Effect.map((added) => sum + added)
        )
    )
  }

  /** `merge` for packed rows. */
  mergePacked({ arrays, rowsTable }: PackedRows): Effect.Effect<number, CopyError> {
    return this.mergeFrom(rowsTable, arrays)
  }

  /** `insert` for packed rows. */
  insertPacked({ arrays, rowsTable }: PackedRows): Effect.Effect<void, CopyError> {
    const { columns, dialect } = this
    const given = givenOf(columns)
    return Effect.asVoid(dialect.query(`${this.insertInto(columns)} SELECT ${given} FROM ${rowsTable}`, arrays))
  }

  /** Writes rows that are there already. */
  update(rows: ReadonlyArray<Cells>): Effect.Effect<void, CopyError> {
    return this.set(this.columns, rows, this.keyIndexes)
  }

  /** Sets some columns. Each row is the cells of its key, followed by those of the columns. */
  updateColumns(columns: ReadonlyArray<TableColumn>, rows: ReadonlyArray<Cells>): Effect.Effect<void, CopyError> {
    return this.set([...this.key, ...columns], rows, this.key.map((_, index) => index))
  }

  /** Deletes the rows that have these keys. */
  remove(keys: ReadonlyArray<Cells>): Effect.Effect<void, CopyError> {
    const given = givenOf(this.key)
    return this.run(
      this.key,
      keys,
      (v) => `DELETE FROM ${this.sql} AS t WHERE ${this.keyIsIn(`SELECT ${given} FROM ${v}`)}`
    )
  }
}
