import { Replicator } from "effect-datareplication"
import { SqlSink, TableCapture, type TablesSinkOptions } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import { KINDS, settled, STREAM } from "../../capture/captured.js"
import { eventually } from "../../support/data.js"
import { newReplica } from "../columns/replicas.js"

/** Each kind of source with each kind of copy. */
export const DIRECTIONS = KINDS.flatMap((from) => KINDS.map((to) => [from, to] as const))

/** Captures tables, or has a capture look at them again. */
export const captureAll = (tables = ["*"], stream = "a/b") => TableCapture.install({ tables, stream })

/** A database for copies of many tables, prepared by these statements. */
export const newTablesCopy = Effect.fnUntraced(function*(kind: string, statements?: string) {
  const replica = yield* newReplica(kind, statements)
  const warnings: Array<string> = []
  const logger = Logger.replace(Logger.defaultLogger, Logger.make(({ message }) => warnings.push(String(message))))
  /** Catches up with a new sink, and gives the number of snapshots that it began. */
  const catchUp = Effect.fnUntraced(function*(options: TablesSinkOptions & { url?: string; rebind?: boolean } = {}) {
    const { rebind, url = STREAM } = options
    let loads = 0
    yield* settled(url)
    const open = SqlSink.tables(options)
    yield* Replicator.run(url, yield* replica.provide(open), {
      rebind,
      onEvent: ({ _tag }) => Effect.sync(() => {
        if (_tag === "SnapshotStarted") loads++
      })
    }).pipe(Logger.withMinimumLogLevel(LogLevel.Warning), Effect.provide(logger))
    return loads
  })
  /** Catches up until a query gives these rows, since a capture takes a moment to see a change of schema. */
  const reach = Effect.fnUntraced(function*(query: string, expected: string) {
    let loads = 0
    yield* eventually(Effect.gen(function*() {
      loads += yield* catchUp()
      return (yield* Effect.catchAllDefect(replica.rows(query), Effect.succeed)) === expected
    }))
    return loads
  })
  /** The names of the copied tables' own indexes, without their endings. */
  const indexes = Effect.map(
    replica.rows(
      kind === "SQLite"
        ? "SELECT name FROM sqlite_schema WHERE type = 'index' AND sql IS NOT NULL AND name NOT LIKE 'datareplication%' ORDER BY 1"
        : "SELECT indexname FROM pg_indexes WHERE schemaname = 'public' AND indexname LIKE 'by%' ORDER BY 1"
    ),
    (names) => names.replace(/_\w{8}\b/g, "")
  )
  const verify = (repair = false) => replica.verify({ table: undefined, repair })
  const refuses = (statement: string) => Effect.isFailure(Effect.sandbox(replica.run(statement)))
  return { ...replica, warnings, catchUp, reach, indexes, refuses, verify }
})
