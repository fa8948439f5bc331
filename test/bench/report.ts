import { execFileSync } from "node:child_process"
import { readFileSync, writeFileSync } from "node:fs"
import { cpus, totalmem } from "node:os"
import { join } from "node:path"
import { ROOT } from "../support/processes.js"
import type { Figures, Row } from "./measure.js"

const PAGE = join(ROOT, "docs/performance.md")

export const figure = (value: number): string =>
  value.toLocaleString("en-US", { maximumSignificantDigits: 3, notation: value >= 10_000 ? "compact" : "standard" })

export const table = (lines: ReadonlyArray<ReadonlyArray<string>>): string =>
  [lines[0]!, lines[0]!.map(() => "---"), ...lines.slice(1)].map((cells) => `| ${cells.join(" | ")} |`).join("\n")

const withSpread = ({ least, median, most }: Figures) => `${figure(median)} (${figure(least)}–${figure(most)})`
const fallsShort = ({ ratio, target = 0 }: Row) => ratio < target

const COLUMNS = ["Work", "Unit", "Ours", "Beside", "Theirs", "Ratio"]

const cellsOf = ({ ours, peer, ratio, unit, work }: Row) => [
  work,
  unit,
  withSpread(ours),
  peer.name,
  withSpread(peer),
  `${ratio.toFixed(2)}×`
]

const targetOf = (row: Row) => row.target === undefined ? "none" : `${row.target}×${fallsShort(row) ? ", short" : ""}`

/** Our own targets are for the console. The manual gives only figures. */
export const tableWithTargets = (rows: ReadonlyArray<Row>): string =>
  table([[...COLUMNS, "Target"], ...rows.map((row) => [...cellsOf(row), targetOf(row)])])

/** A line of the page's comparison. */
const lineOf = (cells: ReadonlyArray<string>) => {
  const [work = "", , , peer = "", , ratio = "", part = ""] = cells
  return { cells, work, peer, ratio: Number.parseFloat(ratio), part: part.replaceAll("`", "") }
}

type Line = ReturnType<typeof lineOf>

const sectionPattern = (name: string) => new RegExp(`(<!-- ${name} -->)[^]*(<!-- /${name} -->)`)

const linesOnPage = (): Array<Line> => {
  const [section = ""] = sectionPattern("comparison").exec(readFileSync(PAGE, "utf8")) ?? []
  const [_head, _rule, ...body] = section.split("\n").filter((text) => text.startsWith("|"))
  return body.map((text) => lineOf(text.split("|").slice(1, -1).map((cell) => cell.trim())))
}

/** Bars on a logarithmic axis, from the line where both are equally fast. */
const chart = (rows: ReadonlyArray<Line>) => {
  const [width, left, rowHeight, top] = [1000, 540, 26, 44]
  const height = top + rows.length * rowHeight + 30
  const x = (ratio: number) => Math.round(left + (Math.log2(Math.min(Math.max(ratio, 0.125), 32)) + 3) * 50)
  const axis = [0.125, 0.25, 0.5, 1, 2, 4, 8, 16, 32].map((ratio) =>
    `<path d="M${x(ratio)} ${top - 6}V${height - 26}" stroke="${ratio === 1 ? "#555" : "#ddd"}"/>`
    + `<text x="${x(ratio)}" y="${height - 10}" text-anchor="middle">${ratio}×</text>`
  )
  const bars = rows.map((row, index) => {
    const y = top + index * rowHeight
    const end = x(row.ratio)
    return `<text x="${left - 16}" y="${y + 13}" text-anchor="end">${row.work.replaceAll("`", "")} / ${row.peer}</text>`
      + `<rect x="${Math.min(end, x(1))}" y="${y}" width="${Math.abs(end - x(1))}" height="18" `
      + `fill="#2b7bba"/>`
      + `<text x="${width - 8}" y="${y + 13}" text-anchor="end">${row.ratio.toFixed(2)}×</text>`
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    `<text x="12" y="22" font-size="14">Our speed over each peer's.</text>`,
    ...axis,
    ...bars,
    "</svg>\n"
  ].join("\n")
}

/** Replaces the part of the performance page between a pair of marks, and says what it was measured on. */
export const writeSection = (name: string, text: string): void => {
  const machine =
    `${cpus().length} cores of an ${cpus()[0]!.model.trim()}, ${Math.round(totalmem() / 2 ** 30)} GiB of memory, `
    + `${process.platform}, Node ${process.versions.node}`
  const section = `$1\n\n${text}\n\nMeasured on ${machine}.\n\n$2`
  writeFileSync(PAGE, readFileSync(PAGE, "utf8").replace(sectionPattern(name), section))
  execFileSync("npx", ["dprint", "fmt", "docs/performance.md"], { cwd: ROOT })
}

/**
 * Replaces one part's lines of the comparison, and draws the chart again. The lines of a peer that was not measured, such
 * as one that needs Java, stay. `allParts` gives the order.
 */
export const writeComparison = (part: string, rows: ReadonlyArray<Row>, allParts: ReadonlyArray<string>): void => {
  const measured = rows.map((row) => lineOf([...cellsOf(row), `\`${part}\``]))
  const isReplaced = (line: Line) => line.part === part && measured.some(({ peer }) => peer === line.peer)
  const unordered = [...linesOnPage().filter((line) => !isReplaced(line)), ...measured]
  const placeOfWork = ({ work }: Line) => measured.findIndex((line) => line.work === work)
  const lines = allParts.flatMap((name) =>
    unordered.filter((line) => line.part === name).toSorted((a, b) => placeOfWork(a) - placeOfWork(b))
  )
  writeFileSync(join(ROOT, "docs/performance.svg"), chart(lines))
  writeSection("comparison", table([[...COLUMNS, "Part"], ...lines.map(({ cells }) => cells)]))
}
