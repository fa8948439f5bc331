import type { StandardSchemaV1 } from "@standard-schema/spec"
import { chosenTables } from "./internal/chosenTables.js"
import { invalidInput } from "./internal/plainErrors.js"
import { RunningReplica } from "./internal/RunningReplica.js"
import type {
  OneTable,
  OutputOf,
  Replica,
  ReplicaOptions,
  SeveralTables,
  TableChoice,
  TableSchemas,
  TablesReplica
} from "./ReplicaTypes.js"

/** TypeScript's `await using` needs this symbol to exist. esbuild and Babel fall back on the same registered one. */
const asyncDisposeSymbol = (): symbol => {
  if (!Symbol.asyncDispose) Reflect.set(Symbol, "asyncDispose", Symbol.for("Symbol.asyncDispose"))
  return Symbol.asyncDispose ?? Symbol.for("Symbol.asyncDispose")
}

/**
 * Opens a live copy of a stream in memory. It resolves once the copy has caught up, which then follows until it is closed.
 *
 * @example
 * ```ts
 * import { openReplica } from "effect-datareplication/plain"
 * import { z } from "zod"
 *
 * const prices = await openReplica("http://127.0.0.1:4437/shop/prices", { schema: z.object({ cents: z.number() }) })
 * console.log(prices.get("tea")?.cents)
 * for await (const changes of prices.changes()) console.log(changes)
 * ```
 */
export function openReplica<S extends StandardSchemaV1 | undefined = undefined>(
  url: string | URL,
  options?: ReplicaOptions & OneTable<S>
): Promise<Replica<OutputOf<S>>>
/** Opens a live copy of several tables of one stream, without schemas. They change together, by whole transactions. */
export function openReplica<const Name extends string>(
  url: string | URL,
  options: ReplicaOptions & SeveralTables<ReadonlyArray<Name>>
): Promise<TablesReplica<Record<Name, Record<string, unknown>>>>
/** Opens a live copy of several tables of one stream, each with its schema. They change together, by whole transactions. */
export function openReplica<T extends TableSchemas>(
  url: string | URL,
  options: ReplicaOptions & SeveralTables<T>
): Promise<TablesReplica<{ [N in keyof T]: OutputOf<T[N]> }>>
export async function openReplica(url: string | URL, options: ReplicaOptions & TableChoice = {}): Promise<unknown> {
  if ("~standard" in options) throw invalidInput("a schema goes into the options, as in openReplica(url, { schema })")
  const chosen = chosenTables(options)
  const running = new RunningReplica(String(url), chosen, options)
  await running.opened
  const close = () => running.close()
  const tables = chosen.map(({ name }, place) => [name, running.table(place)] as const)
  return {
    ...options.tables ? { tables: Object.fromEntries(tables) } : tables[0]![1],
    get status() {
      return running.status
    },
    changes: running.changes,
    awaitFresh: running.awaitFresh,
    close,
    [asyncDisposeSymbol()]: close
  }
}
