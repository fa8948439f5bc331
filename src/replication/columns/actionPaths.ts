// Works out, from the catalog alone, along which foreign keys a write can delete or change rows of copied tables.
import * as Effect from "effect/Effect"
import type { CopySession } from "./CopySession.js"
import type { CopyError, Target } from "./copyTypes.js"
import { type ForeignKey, reachedFrom, readForeignKeys } from "./foreignKeys.js"

/** A table, and what it is to become. */
export interface Reconciliation<E> {
  readonly session: CopySession<E>
  readonly target: Target
}

/** The tables of the same copy, which a write has to leave as they are unless it has a target for them. */
export type Neighbours<E> = Effect.Effect<
  ReadonlyArray<{ readonly table: string; readonly open: Effect.Effect<CopySession<E>, CopyError> }>,
  CopyError
>

/** A copied table on a path. One that is not being written has no target. */
export interface PathTable<E> {
  readonly session: CopySession<E>
  readonly target?: Target
}

/** The keys with actions that lead from a written table to a copied one, perhaps through tables of the user's. */
export interface ActionPaths<E> {
  readonly keys: ReadonlyArray<ForeignKey>
  /** The copied tables that they touch, as the keys spell them. */
  readonly tables: ReadonlyMap<string, PathTable<E>>
}

/** Undefined if there are none, apart from keys of a table to itself, which draggedRows.ts and Removals.ts look after. */
export const findActionPaths = Effect.fnUntraced(
  function*<E>(written: ReadonlyArray<Reconciliation<E>>, neighbours: Neighbours<E> | undefined) {
    const acting = written.find(({ session: { facts } }) => facts.hasCascades || facts.hasUpdateActions)
    if (!acting || (written.length === 1 && !neighbours)) return undefined
    const others = neighbours ? yield* neighbours : []
    const names = [...written.map(({ session }) => session.table.name), ...others.map(({ table }) => table)]
    const { keys: all, spellings } = yield* readForeignKeys(acting.session.table.dialect, names)
    const actions = all.filter(({ actsOnDelete, actsOnUpdate }) => actsOnDelete || actsOnUpdate)
    const belowWritten = reachedFrom(spellings.slice(0, written.length), actions, "parent")
    const aboveCopied = reachedFrom(spellings, actions, "child")
    const keys = actions.filter(({ child, parent }) => belowWritten.has(parent) && aboveCopied.has(child))
    if (keys.every(({ child, parent }) => child === parent)) return undefined

    const tables = new Map<string, PathTable<E>>()
    for (const [index, spelling] of spellings.entries()) {
      if (tables.has(spelling) || !keys.some(({ child, parent }) => child === spelling || parent === spelling)) continue
      tables.set(spelling, written[index] ?? { session: yield* others[index - written.length]!.open })
    }
    return { keys, tables } satisfies ActionPaths<E>
  }
)

/** The keys along which an update changes the very key of a copied table's rows. */
export const keysThatRekey = <E>({ keys, tables }: ActionPaths<E>): ReadonlyArray<ForeignKey> =>
  keys.filter(({ actsOnUpdate, child, from }) =>
    actsOnUpdate && tables.get(child)?.session.table.key.some(({ name }) => from.includes(name))
  )
