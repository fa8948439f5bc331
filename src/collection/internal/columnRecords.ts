import { SqlClient } from "@effect/sql/SqlClient"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { FeedEntity } from "../../model/Entity.js"
import type { RecordError } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { distinctRuns, resolveChanges } from "../../records/internal/resolveRecords.js"
import type { AroundWrite } from "../../replication/columns/columnSink.js"
import { ColumnTable } from "../../replication/columns/columnTable.js"
import type { CopySession } from "../../replication/columns/CopySession.js"
import type { Cells, ColumnDialect, TableFacts } from "../../replication/columns/dialects/ColumnDialect.js"
import { whyStale } from "../../replication/columns/fitLedger.js"
import { spellingsOf } from "../../replication/columns/keySpellings.js"
import { EMPTY_LEDGER } from "../../replication/columns/ledger.js"
import type { TableCopy } from "../../replication/columns/TableCopy.js"
import type { RecordChange } from "../CollectionTypes.js"
import { collectionRows } from "./collectionRows.js"
import type { Member } from "./holders.js"
import { invalidatorFor } from "./reactiveQueries.js"
import { changeOf, differences } from "./sameValue.js"

type Session = CopySession<RecordError>
type Copy = TableCopy<RecordError>

/** One collection's records in a table of the user's: how to read them, and what a write has changed. */
export const makeColumnRecords = Effect.fnUntraced(
  function*<A, K extends keyof A>(
    dialect: ColumnDialect,
    name: string,
    member: Member<A, K>,
    isWatched: () => boolean
  ) {
    const { codec } = member
    const client = yield* SqlClient
    const { schema, valueOf } = collectionRows(name, member)
    const facts = yield* dialect.inspect(name)
    const columns = yield* schema.columnsIn(facts?.columns ?? [])
    /** The table as the last write saw it. */
    let table = new ColumnTable(dialect, name, facts!, { ...EMPTY_LEDGER, key: schema.key, columns })
    const invalidate = yield* invalidatorFor(client, name)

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

    /** What the transaction under way has changed, if it has written to this table. Subscribers hear of it once it is committed. */
    let changed: ReadonlyArray<RecordChange<A>> | undefined
    const around: AroundWrite<RecordError> = (session, batches, write) =>
      Effect.gen(function*() {
        table = session.table
        changed = []
        if (!isWatched()) return yield* write
        if (batches) {
          const changes = [...yield* Stream.runCollect(batches.all)].flat()
          changed = yield* changesOfWrite(session, changes, write)
        } else {
          const before = yield* decodable
          yield* write
          changed = differences(before, yield* decodable)
        }
      })

    /** Whether the row that the table finds for a key is that record's. It may take `07` for `7`, or `A` for `a`. */
    const isRowOf = Effect.fnUntraced(function*(copy: Copy, key: string, json: Record<string, unknown>) {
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
    const seemsDamaged = Effect.fnUntraced(function*(copy: Copy) {
      const stored = yield* copy.stored
      if (!stored) return false
      const [version = ""] = yield* dialect.catalogVersions([name])
      if (inspected?.version !== version) inspected = { version, facts: yield* dialect.inspect(name) }
      if (whyStale(dialect, inspected.facts, stored.ledger) !== undefined) return true
      return stored.rowCount > 0 && !(yield* table.has())
    })

    return {
      name,
      source: member.table ?? "",
      keyPrefix: codec.keyPrefix,
      schema,
      around,
      invalidate,
      takeWritten: () => {
        const taken = changed
        changed = undefined
        return taken
      },
      get: Effect.fnUntraced(function*(copy: Copy, key: string) {
        const [row] = yield* table.find(spellingsOf(table, key), table.columns)
        const json = row && valueOf(table.columns)(row.cells)
        return json && (yield* isRowOf(copy, key, json)) ? Option.some(yield* codec.decode(key, json)) : Option.none()
      }),
      seemsDamaged,
      entries: Effect.flatMap(Effect.suspend(() => table.all), (rows) => Effect.all(decodeRows(rows)))
    }
  }
)
