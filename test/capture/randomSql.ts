// What the random SQL of both databases has in common. The table is always called `t`.

/** Seeded choices. */
export class Dice {
  constructor(readonly below: (bound: number) => number) {}

  pick<A>(choices: ReadonlyArray<A>): A {
    return choices[this.below(choices.length)]!
  }

  oneIn(count: number): boolean {
    return this.below(count) === 0
  }

  /** Each of the choices with a chance of one in `count`. */
  some<A>(choices: ReadonlyArray<A>, count: number): Array<A> {
    return choices.filter(() => this.oneIn(count))
  }
}

/** A random table, what is captured of it, and how it is written to. */
export interface Scenario {
  readonly setUp: ReadonlyArray<string>
  readonly key: ReadonlyArray<string>
  readonly columns: ReadonlyArray<string> | undefined
  readonly where: string | undefined
  /** The columns by which it can be partitioned. */
  readonly tenantColumns: ReadonlyArray<string>
  /** Whether no trigger of the user's writes, so that ours see every row as it is stored. */
  readonly isOrdinary: boolean
  readonly begin: () => string
  /** A write, which may well break a constraint. */
  readonly write: () => string
  /** A migration. `step` makes its names unique. */
  readonly migration: (step: number) => ReadonlyArray<string>
}

/** Runs a statement, and says whether the database has accepted it. */
export type Attempt = (statement: string) => Promise<boolean>

/** Runs a transaction that goes on after a refused write, wherever the database allows that. */
export const transact = async (dice: Dice, scenario: Scenario, attempt: Attempt, failureAborts: boolean) => {
  await attempt(scenario.begin())
  for (let writes = 1 + dice.below(3); writes > 0; writes--) {
    const isUndone = dice.oneIn(8)
    const hasSavepoint = isUndone || failureAborts
    if (hasSavepoint && !(await attempt("SAVEPOINT s"))) break
    const isAccepted = await attempt(scenario.write())
    if (isUndone || (failureAborts && !isAccepted)) await attempt("ROLLBACK TO s")
  }
  await attempt(dice.oneIn(10) ? "ROLLBACK" : "COMMIT")
}
