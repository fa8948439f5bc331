import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import type * as Stream from "effect/Stream"
import type { InstalledCapture } from "../../capture/CaptureTypes.js"
import { printable } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import {
  checkedSummary,
  droppedSummary,
  installedSummary,
  type NamedCapture,
  repairAdvice
} from "../internal/captureSummary.js"
import { resolveExistingPlace } from "../internal/databasePlace.js"
import { KeysDiffer, printDifferences } from "../internal/findings.js"
import { optional, parsed, parseDuration, parseNames, toggle } from "../internal/flags.js"
import { withProgress } from "../internal/progressLine.js"
import { storeLayer } from "../internal/storeLayer.js"
import { jsonLine, PartlyDone, print, report } from "../internal/terminal.js"

/** Says what is left out, and that the stream will grow without end unless the user has just asked for that. */
const printInstalled = Effect.fnUntraced(function*(named: NamedCapture, capture: InstalledCapture, isChosen: boolean) {
  const { retain, ...installed } = capture
  yield* print(
    process.stdout.isTTY
      ? installedSummary(named, capture)
      : jsonLine({ ...installed, retainSeconds: retain && Duration.toSeconds(retain) })
  )
  for (const { cause } of installed.skipped ?? []) report(`Not captured: ${printable(cause)}`)
  if (retain || isChosen) return
  report("This stream keeps all history, so the database grows with every change. Limit that with --retain 7d.")
})

/** Prints the keys that differ, and on a terminal what to do about them. */
const printChecked = <E, R>(named: NamedCapture, differences: Stream.Stream<object, E, R>, repair: boolean) => {
  const checking = withProgress(printDifferences(differences, "the table", repair))
  if (!process.stdout.isTTY) return Effect.asVoid(checking)
  return checking.pipe(
    Effect.mapError((failure) =>
      failure instanceof KeysDiffer ? new PartlyDone({ failure, note: repairAdvice(named) }) : failure
    ),
    Effect.flatMap((found) => print(checkedSummary(named, found)))
  )
}

type Flags =
  & Record<"columns" | "where" | "retain" | "stream" | "bucket" | "tables" | "except", unknown>
  & Record<"check" | "repair" | "drop", boolean>

const tableProblem = ({ except, tables }: Flags) =>
  tables || except ? "--tables and --except take the place of TABLE" : undefined

const tablesProblem = ({ bucket, columns, stream, tables, where }: Flags) => {
  if (columns || where !== undefined) {
    return "--columns and --where need a TABLE; with --tables, use --except table.column"
  }
  if (stream !== undefined || bucket !== undefined) return undefined
  return tables
    ? "--tables needs --stream, or --partition-by and --bucket"
    : "name a TABLE, or give --tables and --stream"
}

const actionProblem = ({ check, columns, drop, repair, retain, where }: Flags) => {
  if (drop && check) return "--drop and --check do not go together"
  if (repair && !check) return "--repair needs --check"
  const defines = columns || where !== undefined || retain
  return (drop || check) && defines
    ? `${drop ? "--drop" : "--check"} takes no --columns or --where, and no --retain`
    : undefined
}

/** `capture`. */
export const captureCommand = Command.make("capture", {
  store: Args.redacted({ name: "STORE" }).pipe(
    Args.withDescription("The table's database: a SQLite file, a postgres:// URL or env:NAME.")
  ),
  table: Args.text({ name: "TABLE" }).pipe(
    Args.withDescription("A table with a key, with or without its schema. Leave it out for a stream of many."),
    Args.optional
  ),
  stream: optional(Options.text("stream"), "The stream, as BUCKET/STREAM. Default for one table: schema/table."),
  partitionBy: optional(
    Options.text("partition-by"),
    "Give each value of this column a stream of its own, in --bucket."
  ),
  bucket: optional(Options.text("bucket"), "The bucket of those streams, in place of --stream."),
  tables: optional(
    parsed("tables", "names such as a,b or 'public.*'", parseNames),
    "The tables of a stream of many: names and * patterns, between commas."
  ),
  except: optional(
    parsed("except", "names such as a,b.column", (text) => parseNames(text) ?? []),
    "Tables, or columns as table.column, to leave out. Default: as it is."
  ),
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
    'How much history a server keeps, such as 7d, or "all". Default: as it is. At first, all for one table, and 7d for many or a bucket.'
  ),
  check: toggle("check", "Compare the stream with the table, and print the keys that differ."),
  repair: toggle("repair", "With --check, publish the rows that differ."),
  drop: toggle("drop", "Remove the triggers. The stream stays.")
}, ({ store, table, ...flags }) =>
  Effect.gen(function*() {
    const { bucket, check, drop, except, partitionBy, repair, retain, stream, tables, ...options } = flags
    const problem = Option.isSome(table) ? tableProblem(flags) : tablesProblem(flags)
    const detail = problem ?? actionProblem(flags)
    if (detail !== undefined) return yield* new InvalidInput({ detail })
    const target = Option.getOrElse(table, () => ({ stream, bucket, partitionBy, tables, except, retain }))
    const place = yield* resolveExistingPlace(Redacted.value(store))
    const named = { store: Redacted.value(store), table: Option.getOrUndefined(table), stream, bucket }
    const { TableCapture } = yield* Effect.promise(() => import("../../sql.js"))
    yield* Effect.gen(function*() {
      if (check) {
        return yield* printChecked(named, TableCapture.check(target, { stream, bucket, repair }), repair)
      }
      if (drop) {
        const dropped = yield* withProgress(TableCapture.drop(target, { stream, bucket }))
        return yield* print(process.stdout.isTTY ? droppedSummary(named, dropped) : jsonLine({ dropped }))
      }
      yield* printInstalled(
        named,
        yield* withProgress(TableCapture.install(target, { ...options, stream, bucket, partitionBy, retain })),
        retain !== undefined
      )
    }).pipe(Effect.provide(storeLayer(Redacted.make(place))))
  })).pipe(Command.withDescription("Make a stream of one or many existing tables, with triggers."))
