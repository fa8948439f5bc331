import { SqlClient } from "@effect/sql/SqlClient"
import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { sinkDatabase } from "../../database/Database.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput, type RecordError } from "../../model/errors.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { type ColumnDialect, columnDialect } from "../../replication/columns/columnDialect.js"
import { makeColumnTable, type RowValues } from "../../replication/columns/columnTable.js"
import { reloadTable, splitRows } from "../../replication/columns/reloadTable.js"
import { internalsOf } from "../../replication/run/sinkInternals.js"
import { createTables, recordTable } from "../../replication/sql/replicaTables.js"
import { makeSqlSink } from "../../replication/sql/sqlSinkSteps.js"
import type { RecordChange } from "../CollectionTypes.js"
import type { HolderParts, RecordHolder } from "./collectionReplica.js"
import { type FieldColumn, fieldColumn } from "./fieldColumns.js"
import { invalidatorFor } from "./reactiveQueries.js"
import type { RecordCodec } from "./recordCodec.js"
import { addToNet, changeOf } from "./sameValue.js"

const openTable = Effect.fnUntraced(
  function*<A, K extends keyof A>(dialect: ColumnDialect, name: string, codec: RecordCodec<A, K>) {
    const columns = yield* dialect.columnsOf(name)
    const fields = new Map<string, FieldColumn>()
    for (const field of codec.fields) {
      const column = columns.find((each) => each.name === field.name)
      if (!column || column.isGenerated) {
        const what = columns.length === 0
          ? "does not exist; create it first"
          : `has no column ${quoted(field.name)} to write to`
        return yield* new InvalidInput({ detail: `the table ${quoted(name)} ${what}` })
      }
      fields.set(field.name, fieldColumn(field, column))
    }
    const key = codec.keyNames.map((each) => fields.get(each)!.column)
    return {
      fields: [...fields],
      table: makeColumnTable(dialect, name, Array.from(fields.values(), ({ column }) => column), key)
    }
  }
)

/** Keeps a collection's records in a table of the user's, by column name. */
export const makeColumnHolder = Effect.fnUntraced(
  function*<A, K extends keyof A>(name: string, { codec, hub, onInvalid }: HolderParts<A, K>) {
    const client = yield* SqlClient
    const database = sinkDatabase(client)
    const dialect = yield* columnDialect(database)
    const { fields, table } = yield* openTable(dialect, name, codec)
    const invalidate = yield* invalidatorFor(client, name)
    yield* createTables(database, [`${name}_staging`], `${name}_state`)

    const jsonOfRow = (text: string): Record<string, unknown> => {
      const row = new Map<string, unknown>(Object.entries(JSON.parse(text)))
      const values = fields.map(([field, { fromColumn }]) => [field, fromColumn(row.get(field))] as const)
      return Object.fromEntries(values.filter(([, value]) => value !== undefined))
    }
    const entryOf = (text: string) => {
      const json = jsonOfRow(text)
      const key = keyOfValues(codec.keyNames.map((field) => JSON.stringify(json[field])))
      return Effect.map(codec.decode(key, json), (value) => [key, value] as const)
    }
    /** The rows with these keys. One from before the schema changed may not decode, and then counts as absent. */
    const valuesAt = (keys: ReadonlyArray<string>) =>
      Effect.flatMap(table.read(keys), (rows) =>
        Effect.map(
          Effect.forEach(
            rows,
            ([key, text]) =>
              Effect.map(
                Effect.option(codec.decode(key, jsonOfRow(text))),
                (value) => [key, Option.getOrUndefined(value)] as const
              )
          ),
          (entries) => new Map(entries)
        ))

    // What is written is the decoded value encoded again, so a default in the schema reaches its column.
    const rowOf = (key: string, body: MemoryBody) =>
      codec.decodeBody(key, body).pipe(
        Effect.flatMap(codec.encodeJson),
        Effect.map((json): RowValues =>
          new Map(fields.flatMap(([field, { toColumn }]) => {
            const text = toColumn(json[field])
            return text === undefined ? [] : [[field, text]]
          }))
        ),
        Effect.catchTag("RecordError", (error) => Effect.as(onInvalid(error), undefined))
      )
    const rowsOf = (records: Iterable<readonly [string, MemoryBody | undefined]>) =>
      Effect.map(
        Effect.forEach(
          records,
          ([key, body]) => Effect.map(body ? rowOf(key, body) : Effect.succeed(undefined), (row) => [key, row] as const)
        ),
        (rows) => new Map(rows)
      )

    let changed: Array<RecordChange<A>> = []
    const watching = <E>(keys: ReadonlyArray<string>, write: Effect.Effect<unknown, E>) =>
      Effect.suspend(() =>
        !hub.isWatched
          ? write
          : Effect.map(Effect.all([valuesAt(keys), write, valuesAt(keys)]), ([before, , after]) => {
            for (const key of keys) changed.push(...changeOf(key, before.get(key), after.get(key)))
          })
      )
    const onRemoving = Effect.fnUntraced(function*(rows: Effect.Effect<ReadonlyArray<string>, SqlError>) {
      const [, entries] = yield* Effect.partition(hub.isWatched ? yield* rows : [], entryOf)
      for (const [key, value] of entries) changed.push(...changeOf(key, value, undefined))
    })

    const inner = makeSqlSink<RecordError | InvalidInput | SqlError, never>(
      database,
      name,
      {
        begin: Effect.sync(() => {
          changed = []
        }),
        wantsEveryValue: () => hub.isWatched,
        load: (keys) =>
          Effect.map(
            table.read(keys),
            (rows) =>
              new Map(
                Array.from(rows, ([key, text]) => [key, new TextBody(JSON.stringify(jsonOfRow(text)), JSON_TYPE)])
              )
          ),
        write: Effect.fnUntraced(function*(records) {
          const { removed, rows } = splitRows(yield* rowsOf(records))
          yield* watching(
            [...records.keys()],
            Effect.zipRight(table.remove(removed), table.write(rows.map(([, row]) => row)))
          )
        }),
        replace: Effect.tap(
          reloadTable<RecordError | InvalidInput | SqlError>(dialect, table, {
            staged: recordTable(database, `${name}_staging`).pages,
            rowOf: rowsOf,
            watching,
            onRemoving
          }),
          // A row may have stepped aside on the way.
          () => {
            changed = [...addToNet(new Map(), changed).values()]
          }
        ),
        afterChanges: () => Effect.void
      },
      {}
    )

    const announced = <E>(commit: Effect.Effect<void, E>) =>
      hub.alone(
        Effect.uninterruptibleMask((restore) =>
          Effect.tap(restore(commit), () => Effect.as(invalidate, hub.publish(changed.splice(0))))
        )
      )
    const sink: typeof inner = {
      ...inner,
      commitSnapshot: (checkpoint) => announced(inner.commitSnapshot(checkpoint)),
      applyChanges: (changes, checkpoint) => announced(inner.applyChanges(changes, checkpoint))
    }
    return {
      sink,
      stored: Option.getOrUndefined(yield* internalsOf(inner)!.peek),
      get: (key) =>
        Effect.flatMap(
          table.read([key]),
          (rows) => rows.has(key) ? Effect.asSome(codec.decode(key, jsonOfRow(rows.get(key)!))) : Effect.succeedNone
        ),
      entries: Effect.flatMap(table.all, Effect.forEach(entryOf))
    } satisfies RecordHolder<A, SqlError>
  }
)
