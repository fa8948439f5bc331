import * as SqlClient from "@effect/sql/SqlClient"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import { sqliteClientLayer, writerQueueOf } from "../../src/database/sqlite/sqliteClient.js"
import { beginAsWriter } from "../../src/database/sqlite/sqliteLocks.js"
import { paced } from "../../src/database/sqlite/sqlitePacer.js"

/** The sleeps of SQLite's busy handler. The last one repeats. */
const SLEEPS = [1, 2, 5, 10, 15, 20, 25, 25, 25, 50, 50, 100]

type Hold = readonly [from: number, to: number]

interface Load {
  readonly length: number
  readonly between?: number
  /** For how long someone else has the lock before the first transaction. */
  readonly wait?: number
  readonly isShared?: boolean
}

/** Runs real transactions on a clock that only they and the pacer move. */
const runPaced = ({ between = 0, isShared = true, length, wait = 0 }: Load) =>
  Effect.gen(function*() {
    const client = yield* SqlClient.SqlClient
    const holds: Array<Hold> = []
    const pauses: Array<number> = []
    let now = 0
    const clock: Clock.Clock = Object.assign(Clock.make(), {
      unsafeCurrentTimeNanos: () => BigInt(now) * 1_000_000n,
      sleep: (duration: Duration.Duration) =>
        Effect.gen(function*() {
          // This would fail or wait for ever if the pacer slept with the lock in hand.
          yield* Effect.orDie(client.withTransaction(client`SELECT 1`))
          pauses.push(Duration.toMillis(duration))
          now += Duration.toMillis(duration)
        })
    })
    const takeLock = Effect.tap(beginAsWriter(client, writerQueueOf(client)), () => {
      now = Math.max(now, wait)
    })
    const begin = paced(takeLock, () => Effect.succeed(isShared), clock)
    while (now < 2000) {
      yield* Effect.scoped(Effect.flatMap(begin, (connection) => {
        holds.push([now, now + length])
        now += length
        return connection.executeValues("COMMIT", [])
      }))
      now += between
    }
    return { holds, pauses }
  }).pipe(Effect.provide(sqliteClientLayer(":memory:")), Effect.runPromise)

/** The longest wait of a writer with a busy time-out, whenever it comes. */
const longestWait = (holds: ReadonlyArray<Hold>) => {
  const waitFrom = (start: number) => {
    let now = start
    for (let tries = 0; holds.some(([from, to]) => from <= now && now <= to); tries++) now += SLEEPS[tries] ?? 100
    return now - start
  }
  return Math.max(...Array.from({ length: 1000 }, (_, start) => waitFrom(start)))
}

describe("the pacer of SQLite's write lock", () => {
  it.each([[5, 128], [30, 128], [70, 128], [120, 128], [170, 178], [220, 228]])(
    "lets a writer in among transactions of %i ms within %i ms",
    async (length, most) => {
      const { holds } = await runPaced({ length })
      expect(longestWait(holds)).toBeLessThanOrEqual(most)
      expect(holds.length * length).toBeGreaterThan(1200)
    }
  )

  it("does not take a moment between two transactions for a gap", async () => {
    const { holds } = await runPaced({ length: 45, between: 5 })
    expect(longestWait(holds)).toBeLessThanOrEqual(128)
  })

  it("does not pause where the lock is mostly free", async () => {
    expect((await runPaced({ length: 2, between: 8 })).pauses).toEqual([])
  })

  it("does not pause in a file that is not shared", async () => {
    const { holds, pauses } = await runPaced({ length: 30, wait: 100, isShared: false })
    expect(pauses).toEqual([])
    expect(longestWait(holds)).toBeGreaterThan(1000)
  })

  it("leaves the gap after another process's run to those who have waited too", async () => {
    const { holds } = await runPaced({ length: 30, wait: 100 })
    expect(longestWait([[0, 100], ...holds])).toBeLessThanOrEqual(128)
  })
})
