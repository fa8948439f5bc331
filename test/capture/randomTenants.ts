// Partitions the table of a random scenario. Whatever is left out, each published row says whose it is.
import type { Dice, Scenario } from "./randomSql.js"

export type Row = Record<string, unknown>

/** How a scenario's table is captured into a bucket. */
export interface Partitioning {
  readonly partitionBy: string
  readonly columns?: ReadonlyArray<string> | undefined
  readonly where?: string | undefined
  /** Set if it is captured as one of many tables: the columns that are then left out. */
  readonly except?: ReadonlyArray<string> | undefined
  /** The value of `partitionBy` that a published row had. */
  readonly ownerOf: (row: Row) => string
}

/** `twice` is generated from `n`, so either can be left out and still be known. */
const WITNESSES: Readonly<Record<string, readonly [column: string, factor: number]>> = {
  n: ["twice", 0.5],
  twice: ["n", 2]
}

export const partitioningOf = (dice: Dice, { columns, key, tenantColumns, where }: Scenario): Partitioning => {
  const partitionBy = dice.pick(tenantColumns)
  const [witness, factor] = WITNESSES[partitionBy] ?? [partitionBy]
  const ownerOf = (row: Row) => String(partitionBy in row ? row[partitionBy] : Number(row[witness]) * factor!)
  if (dice.oneIn(3)) return { partitionBy, ownerOf, except: factor && dice.oneIn(2) ? [partitionBy] : [] }
  const needsWitness = columns && ![...key, ...columns].includes(witness)
  return { partitionBy, ownerOf, where, columns: needsWitness ? [...columns, witness] : columns }
}
