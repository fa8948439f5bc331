// A row whose key has changed arrives as a deletion and a new row. Written so, it would lose the user's columns, and take
// along the rows that point at it. So where the target knows a row's previous key, the row is first given its new one.
// That is only a head start: a row that cannot be moved is deleted and added as any other.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { isAccepted } from "../sql/sqlAttempts.js"
import { type ActionPaths, keysThatRekey, type Reconciliation } from "./actionPaths.js"
import type { CopySession, Located } from "./CopySession.js"
import type { CopyError, Target } from "./copyTypes.js"
import type { Cells } from "./dialects/ColumnDialect.js"
import { reachedFrom } from "./foreignKeys.js"
import { Removals } from "./Removals.js"
import { placeholdersFor } from "./stepAside.js"

interface Move {
  readonly from: Located
  readonly key: string
  readonly keyCells: Cells
}

const KEYS_PER_READ = 5000

/** The moves of the rows that the table has, by their previous keys. */
const findMoves = Effect.fnUntraced(function*<E>(session: CopySession<E>, { load, previousKeys }: Target) {
  const moves = new Map<string, Move>()
  for (const part of Arr.chunksOf(previousKeys ?? [], KEYS_PER_READ)) {
    const records = yield* load(part.map(([key]) => key))
    const { rows } = yield* session.rowsOf(new Map(part.map(([key]) => [key, records.get(key)])))
    const located = yield* session.locate(session.spell(part.map(([, previous]) => previous)))
    const own = new Map(located.filter(({ key, owner }) => owner === key).map((row) => [row.key, row]))
    for (const { cells, key } of rows) {
      const from = own.get(previousKeys!.get(key)!)
      if (from) moves.set(from.key, { from, key, keyCells: session.table.keyCells(cells) })
    }
  }
  return moves
})

const move = Effect.fnUntraced(function*<E>(session: CopySession<E>, moves: ReadonlyArray<Move>) {
  const { kept, table } = session
  yield* table.updateColumns(table.key, moves.map(({ from, keyCells }) => [...from.keyCells, ...keyCells]))
  yield* kept.setOwners(moves.map(({ from }) => [from.storedKey, undefined]))
  yield* kept.setOwners((yield* session.locate(moves)).map(({ key, storedKey }) => [storedKey, key]))
})

/** Makes those of these moves that the database accepts, and gives them. */
const tryMoves = <E>(
  session: CopySession<E>,
  moves: ReadonlyArray<Move>
): Effect.Effect<ReadonlyArray<Move>, CopyError> =>
  Effect.gen(function*() {
    if (moves.length === 0 || (yield* isAccepted(session.table.dialect, move(session, moves)))) return moves
    if (moves.length === 1) return []
    return (yield* Effect.forEach(Arr.splitAt(moves, moves.length >> 1), (half) => tryMoves(session, half))).flat()
  })

/** Each row of a circle takes the key of the one before. The first waits under a placeholder until the others have moved. */
const tryCircle = Effect.fnUntraced(function*<E>(session: CopySession<E>, first: Move, others: ReadonlyArray<Move>) {
  const { table } = session
  for (const [place, column] of table.key.entries()) {
    for (const makeValue of placeholdersFor(column)) {
      const aside = first.from.keyCells.with(place, makeValue(0))
      const steps = Effect.all([
        table.updateColumns(table.key, [[...first.from.keyCells, ...aside]]),
        Effect.forEach(others, (each) => move(session, [each])),
        table.updateColumns(table.key, [[...aside, ...first.keyCells]])
      ])
      if (yield* isAccepted(table.dialect, steps)) return
    }
  }
})

/** What may be done to get a row its key. */
interface Means {
  /** Deleting the row that has the key, which its source has deleted too. */
  readonly mayEvict: boolean
  readonly maySwap: boolean
}

const moveInTable = Effect.fnUntraced(function*<E>({ session, target }: Reconciliation<E>, means: Means) {
  const { kept, table } = session
  const byOrigin = yield* findMoves(session, target)
  const byDestination = new Map(Array.from(byOrigin.values(), (each) => [each.key, each]))
  const chainEnds = [...byOrigin.values()].filter(({ key }) => !byOrigin.has(key))

  const occupants = yield* session.locate(chainEnds)
  const replaced = means.mayEvict ? occupants.filter(({ key, owner }) => owner === key) : []
  const isEvicted = replaced.length > 0
    && (yield* isAccepted(table.dialect, table.remove(replaced.map(({ keyCells }) => keyCells))))
  if (isEvicted) {
    session.rowCount = Math.max(0, session.rowCount - replaced.length)
    yield* kept.setOwners(replaced.map(({ storedKey }) => [storedKey, undefined]))
  }
  const taken = new Set((isEvicted ? yield* session.locate(chainEnds) : occupants).map(({ key }) => key))

  let ready = chainEnds.filter(({ key }) => !taken.has(key))
  while (ready.length > 0) {
    ready = (yield* tryMoves(session, ready)).flatMap(({ from }) => byDestination.get(from.key) ?? [])
  }

  const seen = new Set<Move>()
  for (const first of means.maySwap ? byOrigin.values() : []) {
    const chain: Array<Move> = []
    let next: Move | undefined = first
    for (; next && !seen.has(next); next = byDestination.get(next.from.key)) {
      seen.add(next)
      chain.push(next)
    }
    if (chain.length > 1 && next === first) yield* tryCircle(session, first, chain.slice(1))
  }
})

/** Whether anything of the user's hangs on a table's rows. */
const hasDependents = <E>({ facts, table }: CopySession<E>) =>
  facts.isReferenced || facts.columns.filter(({ isGenerated }) => !isGenerated).length > table.columns.length

/** Deletes the rows that go for good, before their parent's move can drag them to a key that the target does not know. */
const removeEarly = <E>({ session, target }: Reconciliation<E>) => {
  const removals = new Removals(session, false, false)
  const moving = new Set(target.previousKeys?.values())
  return Stream.runForEach(
    target.pages,
    (records) => removals.add([...records].flatMap(([key, body]) => body || moving.has(key) ? [] : [key]))
  )
}

/** Gives rows their new keys in place, where that matters. Call it before any other write. */
export const moveRows = Effect.fnUntraced(
  function*<E>(tables: ReadonlyArray<Reconciliation<E>>, paths: ActionPaths<E> | undefined) {
    if (!tables.some(({ target }) => target.previousKeys)) return
    const rekeying = paths ? keysThatRekey(paths) : []
    const plans = tables.map((table) => {
      const [name = ""] = [...paths?.tables ?? []].find(([, each]) => each === table) ?? []
      const cascadesToCopied = table.session.facts.selfCascades.length > 0
        || paths?.keys.some(({ actsOnDelete, parent }) => actsOnDelete && parent === name)
      return { table, cascadesToCopied, ancestors: reachedFrom([name], rekeying, "child").size - 1 }
    })
    for (const { ancestors, cascadesToCopied, table } of plans) {
      if (ancestors > 0 && !cascadesToCopied) yield* removeEarly(table)
    }
    // Where a key follows its parent's, the parent moves first. A row at the new key has then been dragged there.
    for (const { ancestors, cascadesToCopied, table } of plans.toSorted((a, b) => a.ancestors - b.ancestors)) {
      if (!table.target.previousKeys || !hasDependents(table.session)) continue
      yield* moveInTable(table, { mayEvict: ancestors === 0 && !cascadesToCopied, maySwap: ancestors === 0 })
    }
  }
)
