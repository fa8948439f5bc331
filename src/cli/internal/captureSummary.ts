// What `capture` says on a terminal: what it has done, and the command to type next.

import * as Duration from "effect/Duration"
import type { InstalledCapture } from "../../capture/CaptureTypes.js"
import { escapeControls } from "../../internal/safeText.js"
import { formatCount } from "./terminal.js"

/** A capture, as the command line has named it. */
export interface NamedCapture {
  readonly store: string
  readonly table: string | undefined
  readonly stream: string | undefined
  readonly bucket: string | undefined
}

const MOST_NAMED_TABLES = 10

const counted = (count: number, noun: string) => `${formatCount(count)} ${noun}${count === 1 ? "" : "s"}`

/** A word that a shell passes on as it is. */
const shellWord = (text: string) => /^[\w%+,./:=@-]+$/.test(text) ? text : `'${text.replaceAll("'", `'\\''`)}'`

/** A URL may hold a password, so the user fills it in. */
const storeWord = (store: string) => /:\/\/|password/i.test(store) ? "DATABASE_URL" : shellWord(store)

const captureLine = ({ bucket, store, stream, table }: NamedCapture, flags: string) => {
  const words = ["  datareplication capture", storeWord(store)]
  if (table !== undefined) words.push(shellWord(table))
  if (stream !== undefined) words.push("--stream", shellWord(stream))
  if (bucket !== undefined) words.push("--bucket", shellWord(bucket))
  return [...words, flags].join(" ")
}

const textOf = (lines: ReadonlyArray<string>) => lines.map((line) => `${escapeControls(line)}\n`).join("")

const tablesText = (tables: ReadonlyArray<string>) => {
  if (tables.length === 0) return "no table yet"
  const unnamed = tables.length - MOST_NAMED_TABLES
  const rest = unnamed > 0 ? ` and ${formatCount(unnamed)} more` : ""
  return `${counted(tables.length, "table")} (${tables.slice(0, MOST_NAMED_TABLES).join(", ")}${rest})`
}

/** After a capture has been installed, or found to be. */
export const installedSummary = (named: NamedCapture, installed: InstalledCapture): string => {
  const { retain, seededRows, stream, tables } = installed
  const { bucket } = named
  const what = tables ? tablesText(tables) : `the table ${named.table}`
  const where = bucket === undefined ? `the stream ${stream}` : `a stream for each tenant, ${bucket}/TENANT`
  const path = (bucket === undefined ? stream.split("/") : [bucket, "TENANT"]).map(encodeURIComponent).join("/")
  return textOf([
    `Capturing ${what} into ${where}.`,
    seededRows === undefined
      ? "No new snapshot was needed."
      : `Read ${counted(seededRows, "row")} into ${bucket === undefined ? "its snapshot" : "their snapshots"}.`,
    ...retain ? [`History is kept for ${Duration.format(retain)}.`] : [],
    "Next, start a server, which carries the changes, and make a copy:",
    `  datareplication serve --store ${storeWord(named.store)}`,
    `  datareplication replicate ${shellWord(`127.0.0.1:4437/${path}`)} --into copy.db`
  ])
}

/** After a check that has found no difference, or has repaired so many. */
export const checkedSummary = (named: NamedCapture, found: number): string => {
  const original = named.table === undefined ? "the captured tables" : `the table ${named.table}`
  const subject = named.bucket === undefined ? "The stream" : "Every tenant's stream"
  if (found === 0) return textOf([`${subject} is equal to ${original}.`])
  return textOf(["To check again:", captureLine(named, "--check")])
}

/** After a check that has found differences and left them. */
export const repairAdvice = (named: NamedCapture): string =>
  textOf(["To publish the rows that differ:", captureLine(named, "--check --repair")]).trimEnd()

/** After `--drop`. */
export const droppedSummary = ({ bucket }: NamedCapture, wasCaptured: boolean): string => {
  if (!wasCaptured) return "There was no such capture, so nothing has changed.\n"
  return textOf([
    "The capture has ended, and its triggers are removed.",
    bucket === undefined
      ? "Its stream stays, and gets no more changes. To delete it from a server:"
      : "Its streams stay, and get no more changes. To delete one from a server:",
    "  datareplication delete STREAM_URL"
  ])
}
