// A queue is a table whose rows are numbered by a sequence, and taken out in that order. While any old snapshot is open,
// PostgreSQL keeps the rows that have been taken, and each look for the oldest would pass over them all. So a look starts
// at a floor, below which there is no row and none can appear. A floor rises in three statements, in this order:
//
// 1. Read the last number that the sequence has given. Whoever draws later gets a higher one, unless it has a cache.
// 2. List the transactions that are writing to the table. An INSERT has that lock before it draws, and keeps it until its
//    rows are visible or gone, also if it is prepared. Once those have ended, all up to the number is `settled`.
// 3. Find the oldest row, in a transaction that has taken none out. The floor is that row, but no more than is settled.
//
// Step 3 is also the next step 1, and comes before every use of a floor. What it finds is committed, so it holds whatever
// other processes do, and if our own transaction rolls back. Only a sequence that goes back can break it. So all floors
// are dropped if the server or the sequence's file is another, if its last number is lower than it was, or if there is a
// row just below a floor, where a sequence that has gone back and caught up again has had to pass. Those rows may have
// been rolled back, so now and then step 3 starts from the very beginning.

import * as Effect from "effect/Effect"
import type { RepositoryError } from "../../model/errors.js"
import type { Database } from "../Database.js"

/** `pg_locks` briefly stops all who take a lock, so it is read only when so many more numbers have been drawn. */
const NUMBERS_PER_RISE = 256n
/** Or after this long, while writers are being waited for. */
const LOOK_FOR_WRITERS_MILLIS = 1000
/** How far below its floor a queue is checked every time. */
const CHECKED_NUMBERS = 64n
/** How often all of it is checked. That takes no more than a small share of the time. */
const FULL_CHECK_MILLIS = 60_000
const PAUSE_PER_CHECKING_MILLISECOND = 200
/** Past so many, the longest known is forgotten. */
const MOST_REMEMBERED = 10_000

/** The floor of a queue about which nothing is known. */
export const NO_FLOOR = -(2n ** 63n) + 1n

/** A queue, as SQL. Several may share a sequence, and then have the same `version` and `tables`. */
export interface Queue {
  /** Tells it from the others of its sequence. */
  readonly name: string
  /** An expression for the sequence's name. */
  readonly sequence: string
  /** An expression that a writer changes, before it commits, if it puts back a row with an old number. */
  readonly version?: string
  /** All tables whose rows are numbered by the sequence. */
  readonly tables: ReadonlyArray<string>
  /** A query for the lowest number in the queue from `floor` on. */
  readonly oldest: (floor: bigint) => string
}

/** Where a queue's rows start. */
export interface QueueStart {
  /** A READ COMMITTED statement that starts from now on sees no row with a lower number. */
  readonly floor: bigint
  readonly hasRows: boolean
}

interface Floor {
  readonly number: bigint
  readonly fullCheckAt: number
}

/** What is known about a sequence. It is replaced when that turns out wrong, so a late answer changes only the old one. */
interface Numbering {
  readonly identity: string
  drawn: bigint
  settled: bigint
  /** The last step 2. */
  asked: { readonly drawn: bigint; readonly at: number }
  /** All up to `drawn` is settled once these transactions have ended. */
  awaited: { readonly drawn: bigint; readonly writers: ReadonlyArray<string> } | undefined
  readonly floors: Map<string, Floor>
}

/** RESTART, and a change of CACHE, give a sequence another file. */
const IDENTITY =
  "concat(extract(epoch FROM pg_postmaster_start_time()), ' ', pg_relation_filenode(sequence), ' ', version)"

/** Steps 1 and 3. A standby's sequence runs ahead, and its locks are not the writers'. */
const lookStatement = (queues: ReadonlyArray<string>) => `SELECT ${IDENTITY},
    CASE WHEN has_sequence_privilege(sequence, 'SELECT, USAGE') AND NOT pg_is_in_recovery()
      THEN pg_sequence_last_value(sequence)::text END,
    oldest::text, pg_current_xact_id_if_assigned() IS NOT NULL
  FROM (VALUES ${queues.join(", ")}) AS queue(place, sequence, version, oldest) ORDER BY place`

const valuesOf = ({ oldest, sequence, version = "0" }: Queue, place: number, from: bigint) =>
  `(${place}, (${sequence})::regclass, ${version}, (${oldest(from)}))`

type LookRow = readonly [identity: string, drawn: string | null, oldest: string | null, hasWritten: boolean]

/** Step 2. It gives no row for a sequence whose numbers may come out of order. */
const writersStatement = ({ sequence, version = "0" }: Queue) => `SELECT ${IDENTITY}, ARRAY(
    SELECT DISTINCT virtualtransaction FROM pg_catalog.pg_locks
    WHERE relation = ANY ($1::text[]::regclass[]) AND mode = 'RowExclusiveLock'
      AND database = (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database()))
  FROM (SELECT (${sequence})::regclass, ${version}) AS queue(sequence, version) JOIN pg_catalog.pg_sequence ON seqrelid = sequence
  WHERE seqcache = 1 AND seqincrement = 1 AND NOT seqcycle`

/** Those of the `present` virtual transactions that may be among the `earlier`. A prepared one may get a new number. */
export const stillOpen = (earlier: ReadonlyArray<string>, present: ReadonlyArray<string>): Array<string> =>
  present.filter((writer) => earlier.includes(writer) || writer.startsWith("-1/"))

const higher = (one: bigint, other: bigint) => one > other ? one : other

const remember = <A>(known: Map<string, A>, key: string, value: A) => {
  if (!known.has(key) && known.size >= MOST_REMEMBERED) known.delete(known.keys().next().value!)
  known.set(key, value)
}

const newNumbering = (identity: string, drawn: bigint): Numbering => ({
  identity,
  drawn,
  settled: NO_FLOOR,
  asked: { drawn: 0n, at: 0 },
  awaited: undefined,
  floors: new Map()
})

const isTimeToAsk = ({ asked, awaited, drawn }: Numbering) =>
  drawn - asked.drawn >= NUMBERS_PER_RISE || (awaited !== undefined && Date.now() - asked.at >= LOOK_FOR_WRITERS_MILLIS)

/** Finds where each of some queues starts, mostly with one statement. */
export type FindStarts = (queues: ReadonlyArray<Queue>) => Effect.Effect<ReadonlyArray<QueueStart>, RepositoryError>

/** Keeps the floors of a database's queues, in this process's memory. */
export const makeQueueFloors = ({ inUserTransaction, query }: Database): FindStarts => {
  const numberings = new Map<string, Numbering>()

  const askForWriters = Effect.fnUntraced(function*(queue: Queue, numbering: Numbering) {
    const { awaited, drawn } = numbering
    numbering.asked = { drawn, at: Date.now() }
    const [row] = yield* query<readonly [string, Array<string>]>(writersStatement(queue), [queue.tables])
    if (row?.[0] !== numbering.identity) return
    const writers = row[1]
    if (awaited && stillOpen(awaited.writers, writers).length > 0) return
    const settled = writers.length === 0 ? drawn : awaited?.drawn ?? NO_FLOOR
    numbering.settled = higher(numbering.settled, settled)
    numbering.awaited = writers.length === 0 ? undefined : { drawn, writers }
  })

  /** A queue's part of the statement, and how to read the answer against what was known before it was sent. */
  const prepareLook = (queue: Queue, place: number) => {
    const startedAt = Date.now()
    const numbering = numberings.get(queue.sequence)
    const { drawn: drawnBefore = NO_FLOOR, settled = NO_FLOOR } = numbering ?? {}
    const known = numbering?.floors.get(queue.name)
    const floor = known?.number ?? NO_FLOOR
    const isFull = known === undefined || startedAt >= known.fullCheckAt
    const from = isFull ? NO_FLOOR : floor - CHECKED_NUMBERS

    /** Gives undefined if the look may have started too high. */
    const read = ([identity, drawn, oldest, hasWritten]: LookRow): QueueStart | undefined => {
      const hasRows = oldest !== null
      const isSound = numbering?.identity === identity && drawn !== null && BigInt(drawn) >= drawnBefore
        && (!hasRows || BigInt(oldest) >= floor)
      if (!isSound) {
        numberings.delete(queue.sequence)
        if (drawn !== null) remember(numberings, queue.sequence, newNumbering(identity, BigInt(drawn)))
        return isFull ? { floor: NO_FLOOR, hasRows } : undefined
      }
      numbering.drawn = higher(numbering.drawn, BigInt(drawn))
      if (hasWritten || settled === NO_FLOOR) return { floor, hasRows }
      const number = hasRows && BigInt(oldest) <= settled ? BigInt(oldest) : higher(floor, settled + 1n)
      const pause = Math.max(FULL_CHECK_MILLIS, (Date.now() - startedAt) * PAUSE_PER_CHECKING_MILLISECOND)
      remember(numbering.floors, queue.name, { number, fullCheckAt: isFull ? Date.now() + pause : known.fullCheckAt })
      return { floor: number, hasRows }
    }
    return { values: valuesOf(queue, place, from), read }
  }

  const findStarts: FindStarts = Effect.fnUntraced(function*(queues) {
    // Its snapshot may be older than the floors.
    if (yield* inUserTransaction) {
      const rows = yield* query<LookRow>(lookStatement(queues.map((queue, place) => valuesOf(queue, place, NO_FLOOR))))
      return rows.map(([, , oldest]) => ({ floor: NO_FLOOR, hasRows: oldest !== null }))
    }
    const looks = queues.map(prepareLook)
    const rows = yield* query<LookRow>(lookStatement(looks.map(({ values }) => values)))
    const starts = looks.map(({ read }, place) => read(rows[place]!))
    if (!starts.every((start) => start !== undefined)) return yield* findStarts(queues)
    for (const queue of queues) {
      const numbering = numberings.get(queue.sequence)
      if (numbering && isTimeToAsk(numbering)) yield* askForWriters(queue, numbering)
    }
    return starts
  })

  return findStarts
}
