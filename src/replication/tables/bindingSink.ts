// A database may hold copies of several streams, each with its own checkpoint. A sink learns which of them is meant only
// when a run names its stream, so each run gets a sink of its own, and this one passes the steps on.
import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import { sinkDatabase } from "../../database/Database.js"
import { InvalidInput } from "../../model/errors.js"
import { dialectOf } from "../columns/dialects/dialectOf.js"
import type { ReplicaSink } from "../ReplicaSink.js"
import { internalsOf, withInternals } from "../run/sinkInternals.js"
import { changingTables } from "../sql/bookkeeping.js"
import { createOwnTables } from "../sql/sinkFormats.js"
import { isTransient } from "../sql/sqlAttempts.js"
import type { TablesSinkOptions } from "../SqlSinkTypes.js"
import { CopiedTables } from "./CopiedTables.js"
import { bookkeepingOfStream } from "./tableEntries.js"
import { makeTablesRun, type TablesSinkError } from "./tablesSink.js"

type Sink = ReplicaSink<TablesSinkError>

/** A sink that makes and keeps a table for each one of a stream of many tables. */
export const makeTablesSink = Effect.fnUntraced(function*(options: TablesSinkOptions) {
  if (options.tables?.length === 0 || options.tables?.includes("")) {
    return yield* new InvalidInput({ detail: "the list of tables to copy is empty, or has an empty name" })
  }
  const dialect = yield* dialectOf(sinkDatabase(yield* SqlClient))
  let bound: Sink | undefined
  const unbound = () => new InvalidInput({ detail: "a copy of many tables can be written only by Replicator.run" })
  const pass = <A>(step: (sink: Sink) => Effect.Effect<A, TablesSinkError>) =>
    Effect.suspend(() => bound ? step(bound) : Effect.fail(unbound()))

  const bind = Effect.fnUntraced(function*(stream: string, rebind: boolean) {
    const tables = new CopiedTables(dialect, bookkeepingOfStream(dialect, stream), { ...options, rebind })
    yield* changingTables(
      dialect,
      Effect.zipRight(createOwnTables(dialect, tables.names, "columns"), tables.entries.create)
    )
    bound = makeTablesRun(tables)
  })

  const sink: Sink = {
    checkpoint: pass((run) => run.checkpoint),
    beginSnapshot: pass((run) => run.beginSnapshot),
    addRecords: (records) => pass((run) => run.addRecords(records)),
    commitSnapshot: (checkpoint) => pass((run) => run.commitSnapshot(checkpoint)),
    applyChanges: (changes, checkpoint) => pass((run) => run.applyChanges(changes, checkpoint)),
    isTransient
  }
  return withInternals<Sink, TablesSinkError, never>(sink, {
    bind,
    peek: pass((run) => internalsOf(run)!.peek),
    restate: (checkpoint) => pass((run) => internalsOf(run)!.restate(checkpoint)),
    describe: (snapshot) => pass((run) => internalsOf(run)!.describe!(snapshot)),
    gather: {
      isWanted: () => bound !== undefined && internalsOf(bound)!.gather!.isWanted(),
      fold: (changes) => pass((run) => internalsOf(run)!.gather!.fold(changes))
    }
  })
})
