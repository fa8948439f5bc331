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

/** Our own targets are for the console. The manual gives only figures. */
export const comparisonTable = (rows: ReadonlyArray<Row>, withTargets = false): string =>
  table([
    ["Work", "Unit", "Ours", "Beside", "Theirs", "Ratio", ...withTargets ? ["Target"] : []],
    ...rows.map((row) => [
      row.work,
      row.unit,
      withSpread(row.ours),
      row.peer.name,
      withSpread(row.peer),
      `${row.ratio.toFixed(2)}×`,
      ...withTargets ? [row.target === undefined ? "none" : `${row.target}×${fallsShort(row) ? ", short" : ""}`] : []
    ])
  ])

/** Bars on a logarithmic axis, from the line where both are equally fast. */
const chart = (rows: ReadonlyArray<Row>) => {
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
    return `<text x="${left - 16}" y="${y + 13}" text-anchor="end">${
      row.work.replaceAll("`", "")
    } / ${row.peer.name}</text>`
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
  const section = new RegExp(`(<!-- ${name} -->)[^]*(<!-- /${name} -->)`)
  writeFileSync(PAGE, readFileSync(PAGE, "utf8").replace(section, `$1\n\n${text}\n\nMeasured on ${machine}.\n\n$2`))
  execFileSync("npx", ["dprint", "fmt", "docs/performance.md"], { cwd: ROOT })
}

export const writeComparison = (rows: ReadonlyArray<Row>): void => {
  writeFileSync(join(ROOT, "docs/performance.svg"), chart(rows))
  writeSection("comparison", comparisonTable(rows))
}
