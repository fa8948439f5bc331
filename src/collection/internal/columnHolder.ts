import { SqlClient } from "@effect/sql/SqlClient"
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { sinkDatabase } from "../../database/Database.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { RecordError } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { distinctRuns, resolveChanges } from "../../records/internal/resolveRecords.js"
import { type AroundWrite, makeColumnReplica } from "../../replication/columns/columnSink.js"
import { ColumnTable } from "../../replication/columns/columnTable.js"
import type { CopySession } from "../../replication/columns/CopySession.js"
import type { Cells, TableFacts } from "../../replication/columns/dialects/ColumnDialect.js"
import { dialectOf } from "../../replication/columns/dialects/dialectOf.js"
import { whyStale } from "../../replication/columns/fitLedger.js"
import { spellingsOf } from "../../replication/columns/keySpellings.js"
import { EMPTY_LEDGER } from "../../replication/columns/ledger.js"
import type { RecordChange } from "../CollectionTypes.js"
import type { HolderParts, RecordHolder } from "./collectionReplica.js"
import { collectionRows } from "./collectionRows.js"
import { invalidatorFor } from "./reactiveQueries.js"
import { changeOf, differences } from "./sameValue.js"

/** The table to keep a collection in. */
export interface ColumnHolderOptions {
  readonly table: string
  readonly strict?: boolean | undefined
  readonly allowStale?: boolean | undefined
}

type Session = CopySession<RecordError>

/** Keeps a collection's records in a table of the user's, by column name. */
export const makeColumnHolder = Effect.fnUntraced(
  function*<A, K extends keyof A>(
    options: ColumnHolderOptions,
    parts: HolderParts<A, K>
  ) {
    const { codec, hub } = parts
    const client = yield* SqlClient
    const { schema, valueOf } = collectionRows(options.table, parts)
    const dialect = yield* dialectOf(sinkDatabase(client))
    const facts = yield* dialect.inspect(options.table)
    const columns = yield* schema.columnsIn(facts?.columns ?? [])
    /** The table as the last write saw it. */
    let table = new ColumnTable(dialect, options.table, facts!, { ...EMPTY_LEDGER, key: schema.key, columns })
    const invalidate = yield* invalidatorFor(client, options.table)

    const keyIn = (json: Record<string, unknown>) =>
      keyOfValues(codec.keyNames.map((field) => JSON.stringify(json[field])))
    const decodeRows = (rows: ReadonlyArray<Cells>) => {
      const value = valueOf(table.columns)
      return rows.map((cells) => {
        const json = value(cells)
        const key = keyIn(json)
        return Effect.map(codec.decode(key, json), (decoded) => [key, decoded] as const)
      })
    }
    /** A row from before the schema changed may not decode, and then counts as absent. */
    const decodable = Effect.suspend(() => table.all).pipe(
      Effect.flatMap((rows) => Effect.allSuccesses(decodeRows(rows))),
      Effect.map((entries) => new Map(entries))
    )
    const valueOfBody = (key: string, body: MemoryBody | undefined) =>
      body ? Effect.option(codec.decodeBody(key, body)) : Effect.succeed(Option.some(undefined))

    /** Each value that a record takes in these changes, in order, and what it was before them. */
    const traceChanges = Effect.fnUntraced(function*(session: Session, changes: ReadonlyArray<FeedEntity>) {
      const before = yield* session.load([...new Set(changes.map(({ header }) => header.key ?? ""))])
      const latest = new Map(before)
      const steps: Array<readonly [string, MemoryBody | undefined]> = []
      for (const run of distinctRuns(changes)) {
        for (const [key, body] of yield* resolveChanges({}, run, () => Effect.succeed(latest))) {
          steps.push([key, body])
          if (body) latest.set(key, body)
          else latest.delete(key)
        }
      }
      return { before, steps }
    })

    /** The table takes only each record's last value, so the earlier ones are worked out here. */
    const changesOfWrite = Effect.fnUntraced(
      function*<E>(session: Session, changes: ReadonlyArray<FeedEntity>, write: Effect.Effect<void, E>) {
        const { before, steps } = yield* traceChanges(session, changes)
        yield* write
        const lastStep = new Map(steps.map(([key], index) => [key, index]))
        const after = yield* session.load([...lastStep.keys()])
        const shown = new Map<string, A | undefined>()
        for (const [key, body] of before) shown.set(key, Option.getOrUndefined(yield* valueOfBody(key, body)))
        const found: Array<RecordChange<A>> = []
        for (const [index, [key, body]] of steps.entries()) {
          const isLast = lastStep.get(key) === index
          const value = yield* valueOfBody(key, isLast ? after.get(key) : body)
          // A record that failed to decode and was then written again must not seem to have been deleted in between.
          if (Option.isNone(value) && !isLast) continue
          found.push(...changeOf(key, shown.get(key), Option.getOrUndefined(value)))
          shown.set(key, Option.getOrUndefined(value))
        }
        return found
      }
    )

    /** What the transaction under way has changed. Subscribers hear of it once it is committed. */
    let changed: ReadonlyArray<RecordChange<A>> = []
    const around: AroundWrite<RecordError> = (session, batches, write) =>
      Effect.gen(function*() {
        table = session.table
        changed = []
        if (!hub.isWatched) return yield* write
        if (batches) {
          const changes = [...yield* Stream.runCollect(batches.all)].flat()
          changed = yield* changesOfWrite(session, changes, write)
        } else {
          const before = yield* decodable
          yield* write
          changed = differences(before, yield* decodable)
        }
      })
    const { copy, sink: inner, state } = yield* makeColumnReplica(
      { table: options.table, strict: options.strict },
      { schema, around }
    )

    const announce = Effect.suspend(() => {
      hub.publish(changed)
      changed = []
      return invalidate
    })
    const announced = <E>(commit: Effect.Effect<void, E>) =>
      hub.alone(Effect.uninterruptibleMask((restore) => Effect.zipLeft(restore(commit), announce)))
    const sink: typeof inner = {
      ...inner,
      commitSnapshot: (checkpoint) => announced(inner.commitSnapshot(checkpoint)),
      applyChanges: (changes, checkpoint) => announced(inner.applyChanges(changes, checkpoint))
    }

    /** Whether the row that the table finds for a key is that record's. It may take `07` for `7`, or `A` for `a`. */
    const isRowOf = Effect.fnUntraced(function*(key: string, json: Record<string, unknown>) {
      const own = keyIn(json)
      if (own === key || codec.storedKeyOf(own) === key) return true
      const stored = yield* copy.stored
      if (!stored) return false
      // An older release did not note whose each row is, so the table's word has to do for a key that it reads back otherwise.
      if (stored.ledger.upgrade && table.key.some(({ type }) => type === "uuid" || type === "bpchar")) return true
      const session = yield* copy.session(table.facts, stored)
      return (yield* session.locate(session.spell([key]))).some(({ owner }) => codec.storedKeyOf(owner) === key)
    })

    let inspected: { readonly version: string; readonly facts: TableFacts | undefined } | undefined
    /** It takes no lock, so a commit at the same moment may raise a false alarm. */
    const seemsDamaged = Effect.gen(function*() {
      const stored = yield* copy.stored
      if (!stored) return false
      const version = yield* dialect.catalogVersion(options.table)
      if (inspected?.version !== version) inspected = { version, facts: yield* dialect.inspect(options.table) }
      if (whyStale(dialect, inspected.facts, stored.ledger) !== undefined) return true
      return stored.rowCount > 0 && !(yield* table.has())
    })

    const checkpoint = Option.getOrUndefined(yield* state.peek)
    // Rows that need a reload are not even right as of their checkpoint.
    const isIntact = checkpoint && options.allowStale && !(yield* state.needsReload)
      && (yield* dialect.transaction(Effect.zipRight(state.lock, copy.isCurrent)))
    return {
      sink,
      stored: checkpoint,
      mayServeStored: isIntact === true,
      freshness: { storedAt: yield* state.freshAt, save: state.saveFreshAt },
      get: Effect.fnUntraced(function*(key) {
        const [row] = yield* table.find(spellingsOf(table, key), table.columns)
        const json = row && valueOf(table.columns)(row.cells)
        return json && (yield* isRowOf(key, json)) ? Option.some(yield* codec.decode(key, json)) : Option.none()
      }),
      seemsDamaged,
      entries: Effect.flatMap(Effect.suspend(() => table.all), (rows) => Effect.all(decodeRows(rows)))
    } satisfies RecordHolder<A, SqlError>
  }
)
