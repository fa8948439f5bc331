import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { existsSync } from "node:fs"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type { PublishError } from "../../producer/FeedProducer.js"
import type { Store } from "../../storage/Store.js"
import { isFileName } from "../internal/databasePlace.js"
import { optional, parsed, toggle } from "../internal/flags.js"
import { storeLayer } from "../internal/storeLayer.js"
import { jsonLine, print } from "../internal/terminal.js"

/** Names between commas. One that has a comma itself is put in double quotes. */
const parseNames = (text: string) => {
  const names = Array.from(
    text.matchAll(/\s*"((?:[^"]|"")+)"\s*|[^,]+/g),
    ([bare, inQuotes]) => inQuotes?.replaceAll('""', '"') ?? bare.trim()
  )
  return names.length > 0 ? names : undefined
}

/** `capture`. */
export const captureCommand = Command.make("capture", {
  store: Args.redacted({ name: "STORE" }).pipe(
    Args.withDescription("The table's database: a SQLite file or a postgres:// URL.")
  ),
  table: Args.text({ name: "TABLE" }).pipe(
    Args.withDescription("A table with a primary key, with or without its schema.")
  ),
  stream: optional(Options.text("stream"), "The stream, as BUCKET/STREAM. Default: schema/table."),
  columns: optional(
    parsed("columns", "names such as a,b", parseNames),
    "The columns to copy besides the key, such as a,b. Default: all."
  ),
  where: optional(Options.text("where"), "A SQL condition that rows must meet."),
  drop: toggle("drop", "Remove the triggers. The stream stays.")
}, ({ drop, store, table, ...options }) =>
  Effect.gen(function*() {
    const place = Redacted.value(store)
    if (drop && (options.columns || options.where !== undefined)) {
      return yield* new InvalidInput({ detail: "--drop takes no --columns or --where" })
    }
    if (isFileName(place) && !existsSync(place)) {
      return yield* new InvalidInput({ detail: `there is no file ${quoted(place)}` })
    }
    const { TableCapture } = yield* Effect.promise(() => import("../../sql.js"))
    const work: Effect.Effect<object, PublishError, Store> = drop
      ? Effect.map(TableCapture.drop(table, options), (dropped) => ({ dropped }))
      : TableCapture.install(table, options)
    const result = yield* Effect.provide(work, storeLayer(store))
    yield* print(jsonLine(result))
  })).pipe(Command.withDescription("Make a stream of an existing table, with triggers."))
