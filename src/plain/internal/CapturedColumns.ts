import * as Effect from "effect/Effect"
import { type Descriptions, type StreamView, streamViewOf } from "../../collection/internal/sharedStream.js"
import type { TableDescription } from "../../model/TableDescription.js"
import type { ChosenTable } from "./chosenTables.js"

/** What a captured stream has said of one table's columns. A published stream says nothing. */
export class CapturedColumns {
  /** As of the records that are shown. */
  key: ReadonlyArray<string> | undefined
  /** As of the records that are being decoded. */
  floats: ReadonlySet<string> = new Set()

  noteFloats(description: TableDescription | undefined): void {
    this.floats = new Set(description?.columns.filter(({ kind }) => kind === "float").map(({ name }) => name))
  }
}

/** The view of these tables, which keeps each one's `columns` current. */
export const viewNotingColumns = (
  stream: string,
  tables: ReadonlyArray<ChosenTable>,
  columns: ReadonlyArray<CapturedColumns>
): StreamView => {
  const view = streamViewOf(tables.map(({ name }, place) => ({
    stream,
    table: name,
    checkSource: (description) =>
      Effect.sync(() => {
        columns[place]!.key = description?.key
      })
  })))
  // In a stream of many tables, `checkSource` is only called after the rows have been decoded.
  const noteFloats = (descriptions: Descriptions) => {
    for (const [place, description] of descriptions) columns[place]!.noteFloats(description)
  }
  return {
    ...view,
    describe: (snapshot) =>
      Effect.tap(view.describe(snapshot), (descriptions) => {
        for (const each of columns) each.noteFloats(snapshot.table)
        noteFloats(descriptions)
      }),
    descriptionsIn: (changes) => Effect.tap(view.descriptionsIn(changes), noteFloats)
  }
}
