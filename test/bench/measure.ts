import { setTimeout as sleep } from "node:timers/promises"

/** Lets the last contender's compiler and collector threads finish. */
const SETTLE_MILLIS = 300

/** One way to do a row's work. A run gives its figure. */
export interface Contender {
  readonly name: string
  readonly run: () => Promise<number>
}

export interface Figures {
  readonly name: string
  readonly median: number
  readonly least: number
  readonly most: number
}

/** One line of the table: our figure beside a peer's. */
export interface Row {
  readonly work: string
  readonly unit: string
  readonly ours: Figures
  readonly peer: Figures
  /** How many times better ours is. */
  readonly ratio: number
  readonly target: number | undefined
}

export const median = (values: ReadonlyArray<number>): number => values.toSorted((a, b) => a - b)[values.length >> 1]!

export const seconds = async (work: () => Promise<unknown>): Promise<number> => {
  const start = performance.now()
  await work()
  return (performance.now() - start) / 1000
}

/** A figure of `amount` a second, for work that must report `expected` things done. */
export const rate = (amount: number, expected: number, work: () => Promise<number>) => async (): Promise<number> => {
  let done = 0
  const taken = await seconds(async () => {
    done = await work()
  })
  if (done !== expected) throw new Error(`${done} done where ${expected} were expected`)
  return amount / taken
}

const figuresOf = (name: string, values: ReadonlyArray<number>): Figures => ({
  name,
  median: median(values),
  least: Math.min(...values),
  most: Math.max(...values)
})

/** A row from the figures of each run. */
export const rowOf = (
  work: string,
  unit: string,
  values: ReadonlyArray<number>,
  other: { readonly name: string; readonly target?: number; readonly values: ReadonlyArray<number> },
  better: "higher" | "lower" = "higher"
): Row => {
  const ours = figuresOf("ours", values)
  const peer = figuresOf(other.name, other.values)
  return {
    work,
    unit,
    ours,
    peer,
    ratio: better === "higher" ? ours.median / peer.median : peer.median / ours.median,
    target: other.target
  }
}

const MOST_RUNS = Number(process.env["BENCH_RUNS"] ?? Infinity)

/** `BENCH_RUNS` lowers the number of runs. */
export const runsOr = (usual: number): number => Math.min(usual, MOST_RUNS)

/** Too few runs for a median that the performance page could show. */
export const isQuickLook = MOST_RUNS < 3

/** Runs ours and its peers in turn, so that a noisy moment hits all alike. */
export const compare = async (
  work: string,
  unit: string,
  ours: Contender["run"],
  peers: ReadonlyArray<Contender & { readonly target?: number }>,
  { better = "higher", runs = 7, warmUps = 2 }: { better?: "higher" | "lower"; runs?: number; warmUps?: number } = {}
): Promise<Array<Row>> => {
  const contenders = [{ name: "ours", run: ours }, ...peers].map((each) => ({ ...each, values: new Array<number>() }))
  for (let round = 0; round < warmUps + runsOr(runs); round++) {
    for (const { run, values } of contenders) {
      await sleep(SETTLE_MILLIS)
      const value = await run()
      if (round >= warmUps) values.push(value)
    }
  }
  const [own, ...others] = contenders
  return others.map((peer) => rowOf(work, unit, own!.values, peer, better))
}
