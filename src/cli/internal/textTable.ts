import { escapeControls } from "../../internal/safeText.js"

/** Rows as aligned columns. Control characters are escaped, so that a terminal does not act on them. */
export const textTable = (rows: ReadonlyArray<ReadonlyArray<string>>): string => {
  const cells = rows.map((row) => row.map(escapeControls))
  const widths = (cells[0] ?? []).map((_, column) =>
    cells.reduce((most, row) => Math.max(most, row[column]!.length), 0)
  )
  const lines = cells.map((row) => row.map((cell, column) => cell.padEnd(widths[column]!)).join("  "))
  return lines.map((line) => `${line.trimEnd()}\n`).join("")
}

/** A size such as `1.25 MB`. */
export const formatBytes = (bytes: number): string => {
  const unit = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3))
  return `${Number((bytes / 1000 ** unit).toPrecision(3))} ${["B", "kB", "MB", "GB", "TB"][unit]}`
}
