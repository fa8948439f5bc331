import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { existsSync } from "node:fs"
import type { InstalledCapture } from "../../capture/CaptureTypes.js"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import { isFileName } from "../internal/databasePlace.js"
import { printDifferences } from "../internal/findings.js"
import { optional, parsed, parseDuration, toggle } from "../internal/flags.js"
import { storeLayer } from "../internal/storeLayer.js"
import { jsonLine, print, report } from "../internal/terminal.js"

/** Names between commas. One that has a comma itself is put in double quotes. */
const parseNames = (text: string) => {
  const names = Array.from(
    text.matchAll(/\s*"((?:[^"]|"")+)"\s*|[^,]+/g),
    ([bare, inQuotes]) => inQuotes?.replaceAll('""', '"') ?? bare.trim()
  )
  return names.length > 0 ? names : undefined
}

/** Says so if the stream will grow without end, unless the user has just asked for that. */
const printInstalled = ({ retain, ...installed }: InstalledCapture, isChosen: boolean) => {
  if (retain) return print(jsonLine({ ...installed, retainSeconds: Duration.toSeconds(retain) }))
  const note = "This stream keeps all history, so the database grows with every change. Limit that with --retain 7d."
  return Effect.tap(print(jsonLine(installed)), () => isChosen ? undefined : report(note))
}

/** `capture`. */
export const captureCommand = Command.make("capture", {
  store: Args.redacted({ name: "STORE" }).pipe(
    Args.withDescription("The table's database: a SQLite file or a postgres:// URL.")
  ),
  table: Args.text({ name: "TABLE" }).pipe(
    Args.withDescription("A table with a key, with or without its schema.")
  ),
  stream: optional(Options.text("stream"), "The stream, as BUCKET/STREAM. Default: schema/table."),
  columns: optional(
    parsed("columns", "names such as a,b", parseNames),
    "The columns to copy besides the key, such as a,b. Default: all."
  ),
  where: optional(Options.text("where"), "A SQL condition that rows must meet."),
  retain: optional(
    parsed(
      "retain",
      'a duration such as 7d, or "all"',
      (text) => text === "all" ? Duration.infinity : parseDuration(text)
    ),
    'How much history a server keeps, such as 7d, or "all". Default: as it is, and all at first.'
  ),
  check: toggle("check", "Compare the stream with the table, and print the keys that differ."),
  repair: toggle("repair", "With --check, publish the rows that differ."),
  drop: toggle("drop", "Remove the triggers. The stream stays.")
}, ({ check, drop, repair, store, table, ...options }) =>
  Effect.gen(function*() {
    const place = Redacted.value(store)
    const defines = options.columns || options.where !== undefined || options.retain
    if (drop && check) return yield* new InvalidInput({ detail: "--drop and --check do not go together" })
    if (repair && !check) return yield* new InvalidInput({ detail: "--repair needs --check" })
    if ((drop || check) && defines) {
      return yield* new InvalidInput({
        detail: `${drop ? "--drop" : "--check"} takes no --columns or --where, and no --retain`
      })
    }
    if (isFileName(place) && !existsSync(place)) {
      return yield* new InvalidInput({ detail: `there is no file ${quoted(place)}` })
    }
    const { TableCapture } = yield* Effect.promise(() => import("../../sql.js"))
    yield* Effect.gen(function*() {
      if (check) return yield* printDifferences(TableCapture.check(table, { ...options, repair }), "the table", repair)
      if (drop) return yield* print(jsonLine({ dropped: yield* TableCapture.drop(table, options) }))
      yield* printInstalled(yield* TableCapture.install(table, options), options.retain !== undefined)
    }).pipe(Effect.provide(storeLayer(store)))
  })).pipe(Command.withDescription("Make a stream of an existing table, with triggers."))
