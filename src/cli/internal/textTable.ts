import { escapeControls } from "../../internal/safeText.js"
import { widthOf, wrap } from "./textWidth.js"

type Rows = ReadonlyArray<ReadonlyArray<string>>

const GAP = "  "
/** The first column is not squeezed below this, however narrow the terminal is. */
const LEAST_FIRST_WIDTH = 12

const columnWidths = (rows: Rows) =>
  (rows[0] ?? []).map((_, column) =>
    rows.reduce((most, row) => Math.max(most, widthOf(escapeControls(row[column]!))), 0)
  )

/** The width of a table in which nothing is wrapped. */
export const tableWidth = (rows: Rows): number =>
  columnWidths(rows).reduce((sum, width) => sum + GAP.length + width, -GAP.length)

/**
 * Rows as aligned columns. Control characters are escaped, so that a terminal does not act on them. A first cell that
 * would make the table wider than `mostWidth` stands whole above the rest of its row.
 */
export const textTable = (rows: Rows, mostWidth = Infinity): string => {
  const [firstWidth = 0, ...otherWidths] = columnWidths(rows)
  const room = Math.max(LEAST_FIRST_WIDTH, mostWidth - (tableWidth(rows) - firstWidth))
  const widths = [Math.min(firstWidth, room), ...otherWidths]
  const lineOf = (cells: ReadonlyArray<string>) =>
    cells.map((cell, column) => cell + " ".repeat(widths[column]! - widthOf(cell))).join(GAP)
  const lines = rows.flatMap((row) => {
    const [first = "", ...others] = row.map(escapeControls)
    return widthOf(first) <= room ? [lineOf([first, ...others])] : [...wrap(first, mostWidth), lineOf(["", ...others])]
  })
  return lines.map((line) => `${line.trimEnd()}\n`).join("")
}

/** A size such as `1.25 MB`. */
export const formatBytes = (bytes: number): string => {
  const unit = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3))
  return `${Number((bytes / 1000 ** unit).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][unit]}`
}
