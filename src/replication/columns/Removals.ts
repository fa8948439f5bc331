// Deleting a row may do more than that: a foreign key of the user's can take other rows with it. A row that points at a
// deleted one has often moved away in the same transaction, so where that matters, rows are deleted after all writes.
// Elsewhere they are deleted first, which frees their unique values for the rows that come.
import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type * as Scope from "effect/Scope"
import { quoteName } from "../../database/names.js"
import { quoted } from "../../internal/safeText.js"
import { attempt, isAccepted, isBlockedByOtherRows, isUnfitValue } from "../sql/sqlAttempts.js"
import type { CopySession, Located } from "./CopySession.js"
import { aboutCopy, type CopyError } from "./copyTypes.js"
import type { Cells } from "./dialects/ColumnDialect.js"
import { makeKeySet } from "./keySet.js"
import { ownersUnknown } from "./writeRows.js"

/** The rows of one table that are to go, and have not gone yet. */
export class Removals<E> {
  private keys: Array<string> = []
  /** SQL for the rows that a whole snapshot does not have. */
  private outside: string | undefined
  private noted: ReadonlyArray<Located> | undefined

  constructor(
    private readonly session: CopySession<E>,
    private readonly comeLast: boolean,
    private readonly isStep: boolean
  ) {}

  /** PostgreSQL refuses to look for a key that its column cannot hold. No row has such a key, so it is left out. */
  private locate(keys: ReadonlyArray<string>): Effect.Effect<ReadonlyArray<Located>, CopyError> {
    return Effect.gen(this, function*() {
      const { session } = this
      const { dialect } = session.table
      if (keys.length === 0) return []
      const lookUp = session.locate(session.spell(keys))
      if (dialect.name === "sqlite") return yield* lookUp
      const located = yield* attempt(dialect, lookUp, isUnfitValue)
      if (Option.isSome(located)) return located.value
      if (keys.length === 1) return []
      return (yield* Effect.forEach(Arr.splitAt(keys, keys.length >> 1), (half) => this.locate(half))).flat()
    })
  }

  /** The rows of these records. A row that the table takes to have the same key, but is another record's, is not among them. */
  private ownRows(keys: ReadonlyArray<string>) {
    const { session } = this
    return Effect.flatMap(this.locate(keys), (located) => {
      const own = located.filter(({ key, owner }) => owner === key)
      return session.ledger.upgrade && own.length < located.length ? Effect.fail(ownersUnknown()) : Effect.succeed(own)
    })
  }

  private forget(rows: ReadonlyArray<{ readonly storedKey: string }>) {
    this.session.rowCount = Math.max(0, this.session.rowCount - rows.length)
    return this.session.kept.setOwners(rows.map(({ storedKey }) => [storedKey, undefined]))
  }

  private isAllowed(removal: Effect.Effect<unknown, CopyError>): Effect.Effect<boolean, CopyError> {
    return isAccepted(this.session.table.dialect, removal, isBlockedByOtherRows)
  }

  /** A trigger, a rule or a policy can keep a row from being deleted, and raise no error. */
  private reportSurvivor(find: Effect.Effect<ReadonlyArray<Cells>, CopyError>): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      const { session } = this
      const [survivor] = session.facts.hasTriggers ? yield* find : []
      if (!survivor) return
      const key = quoted(session.keyOf(survivor))
      yield* session.settings.complaints.wrongRow(
        `still has the row ${key}, which its source does not; a trigger, a rule or a policy is in the way`
      )
    })
  }

  private deleteWhere(condition: string) {
    const { dialect, sql } = this.session.table
    return Effect.zipRight(
      dialect.query(`DELETE FROM ${sql} AS t WHERE ${condition}`),
      this.reportSurvivor(this.keysWhere(condition, "LIMIT 1"))
    )
  }

  private deleteRows(rows: ReadonlyArray<Located>) {
    const { table } = this.session
    const keys = rows.map(({ keyCells }) => keyCells)
    const findAgain = Effect.map(table.find(keys, table.key), (found) => found.map(({ cells }) => cells))
    return Effect.zipRight(table.remove(keys), this.reportSurvivor(findAgain))
  }

  /** Removes these records' rows, now or later. */
  add(keys: ReadonlyArray<string>): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      if (keys.length === 0) return
      if (!this.comeLast) {
        const rows = yield* this.ownRows(keys)
        const isDone = yield* this.isAllowed(this.deleteRows(rows))
        if (isDone) return yield* this.forget(rows)
      }
      this.keys = this.keys.concat(keys)
    })
  }

  /** Removes the rows that meet a condition, now or later. */
  addOutside(condition: string): Effect.Effect<void, CopyError> {
    return Effect.gen(this, function*() {
      if (this.comeLast || !(yield* this.isAllowed(this.deleteWhere(condition)))) this.outside = condition
    })
  }

  /** Whether any row is still to go. */
  get isWaiting(): boolean {
    return this.keys.length > 0 || this.outside !== undefined
  }

  /** Notes the rows that are still to go, before another table's cascade can take them unseen. */
  get noteWaiting(): Effect.Effect<void, CopyError> {
    return Effect.map(this.ownRows(this.keys), (rows) => {
      this.noted = rows
    })
  }

  /** The keys of the rows that are still to go. */
  get waiting(): Effect.Effect<ReadonlyArray<Cells>, CopyError> {
    return Effect.gen(this, function*() {
      const own = (yield* this.ownRows(this.keys)).map(({ keyCells }) => keyCells)
      return this.outside === undefined ? own : own.concat(yield* this.keysWhere(this.outside))
    })
  }

  private keysWhere(condition: string, ending = ""): Effect.Effect<ReadonlyArray<Cells>, CopyError> {
    const { table } = this.session
    return Effect.map(
      table.dialect.query(`SELECT ${table.select(table.key)} FROM ${table.sql} AS t WHERE ${condition} ${ending}`),
      (rows) => rows.map((row) => table.cellsOf(table.key, row))
    )
  }

  /** The key of a row that stays, and that the table's own foreign keys would delete or change with the doomed ones. */
  private findDependent(isDoomed: string): Effect.Effect<string | undefined, CopyError> {
    return Effect.gen(this, function*() {
      const { facts, table } = this.session
      const isFilled = (name: string) => table.columns.some((column) => column.name === name)
      const list = (names: ReadonlyArray<string>) => names.map(quoteName).join(", ")
      for (const { deletes, from, to } of facts.selfCascades) {
        if (!deletes && !from.some(isFilled)) continue
        const pointsAtDoomed = `(${list(from)}) IN (SELECT ${list(to)} FROM ${table.sql} AS t WHERE ${isDoomed})`
        const [dependent] = yield* this.keysWhere(`${pointsAtDoomed} AND NOT (${isDoomed})`, "LIMIT 1")
        if (dependent) return this.session.keyOf(dependent)
      }
      return undefined
    })
  }

  /** Deletes in one statement, since the doomed rows may point at each other. Says whether it has. */
  private removeWhere(isDoomed: string, isLastChance: boolean): Effect.Effect<boolean, CopyError> {
    return Effect.gen(this, function*() {
      const { facts, settings: { complaints }, table } = this.session
      const reportLoss = (detail: string) => this.isStep ? aboutCopy(table.name, detail) : complaints.wrongRow(detail)
      const dependent = yield* this.findDependent(isDoomed)
      // A cascade that comes back by way of another table shows only in the number of rows.
      const mayComeBack = facts.refersToItself && facts.hasCascades && facts.selfCascades.length === 0
      if (!isLastChance) {
        return dependent === undefined && !mayComeBack && (yield* this.isAllowed(this.deleteWhere(isDoomed)))
      }
      if (dependent !== undefined) {
        yield* reportLoss(
          `has a foreign key that deletes or changes the row ${quoted(dependent)}, which its source has kept`
        )
      }
      const staying = mayComeBack ? (yield* table.count) - (yield* this.keysWhere(isDoomed)).length : 0
      yield* this.deleteWhere(isDoomed)
      if (mayComeBack && (yield* table.count) < staying) {
        yield* reportLoss("has a foreign key that deletes rows which its source has kept")
      }
      return true
    })
  }

  /** This table's part of a statement that deletes from several. Undefined if a row that stays would suffer. */
  get jointDeletion() {
    return Effect.gen(this, function*() {
      const { table } = this.session
      const rows = this.noted ?? (yield* this.ownRows(this.keys))
      const doomed = yield* makeKeySet(table)
      yield* doomed.add(rows.map(({ keyCells }) => keyCells))
      yield* doomed.seal
      const isDoomed = `(${doomed.inside} OR ${this.outside ?? "1 = 0"})`
      if ((yield* this.findDependent(isDoomed)) !== undefined) return undefined
      return `DELETE FROM ${table.sql} AS t WHERE ${isDoomed}`
    })
  }

  /** Removes what is still to go. Before the last chance, it does so only if no other row suffers or is in the way. */
  finish(isLastChance: boolean): Effect.Effect<void, CopyError, Scope.Scope> {
    return Effect.gen(this, function*() {
      if (this.outside !== undefined && (yield* this.removeWhere(this.outside, isLastChance))) this.outside = undefined
      const rows = this.keys.length > 0 ? this.noted ?? (yield* this.ownRows(this.keys)) : []
      if (rows.length === 0) {
        this.keys = []
        return
      }
      const doomed = yield* makeKeySet(this.session.table)
      yield* doomed.add(rows.map(({ keyCells }) => keyCells))
      yield* doomed.seal
      if (!(yield* this.removeWhere(doomed.inside, isLastChance))) return
      this.keys = []
      yield* this.forget(rows)
    })
  }
}
