import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { StreamClient } from "effect-datareplication"
import { ReplicationServer } from "effect-datareplication/server"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Stream from "effect/Stream"
import { capturesOf } from "../../src/capture/internal/TableSource.js"
import { Postponements } from "../../src/capture/upkeep/Postponements.js"
import { withStream } from "../../src/log/append/recovery.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { eventually } from "../support/data.js"
import { runCli, until } from "../support/processes.js"
import { onDatabase } from "../support/stores.js"
import { capture, KINDS, recordsOf, type Run, STREAM, testOn } from "./captured.js"
import { startNode, storedCapture, updateCapture } from "./upkeep.js"

const TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY, v TEXT); INSERT INTO t VALUES (1, 'a')"
const TWO_DAYS = 2 * 86_400_000
const OFF = { auditEvery: "off" } as const

/** Writes a row and discards its pending change, so that only an audit can find it. */
const loseChange = Effect.fnUntraced(function*(statement: string) {
  const store = yield* repositories
  const { pending } = capturesOf(store)!
  const installed = yield* storedCapture()
  const sql = yield* SqlClient
  yield* withStream(store, "a/b", () => Effect.zipRight(sql.unsafe(statement), pending.discardSome(installed)))
})

const captureThree = Effect.fnUntraced(function*(run: Run) {
  yield* run(TABLE)
  for (const stream of ["a/b", "a/c", "a/d"]) yield* capture("t", { stream })
})

for (const kind of KINDS) {
  const test = testOn(kind)

  test(
    "of several servers, one repairs a capture that is due, and none audits the others",
    (run) =>
      Effect.gen(function*() {
        yield* run(TABLE)
        yield* capture("t")
        yield* loseChange("INSERT INTO t VALUES (2, 'lost')")
        yield* capture("t", { stream: "a/fresh" })
        expect(Object.keys(yield* recordsOf())).toHaveLength(1)
        yield* updateCapture({ comparedAt: Date.now() - TWO_DAYS })
        const lines: Array<string> = []
        yield* Effect.all([startNode(lines), startNode(lines), startNode(lines)], { concurrency: "unbounded" })
        yield* eventually(
          Effect.map(storedCapture(), (now) => now.comparedAt! > Date.now() - 60_000 && !now.upkeepUntil)
        )
        expect(Object.keys(yield* recordsOf())).toHaveLength(2)
        expect(lines).toEqual([expect.stringMatching(/"a\/b" differed from its table at 1 key/)])
        expect((yield* StreamClient.summary(STREAM)).auditedAt).toBeUndefined()
        expect(yield* Stream.runCount(TableCapture.check("t", { stream: "a/b" }))).toBe(0)
      }),
    OFF
  )

  test("an audit waits for another's lease, but not for one that a crash has left", (run) =>
    Effect.gen(function*() {
      yield* captureThree(run)
      yield* updateCapture({ comparedAt: 1, upkeepUntil: Date.now() + 60_000 }, "a/b")
      yield* updateCapture({ comparedAt: 2, upkeepUntil: Date.now() - 1 }, "a/c")
      yield* updateCapture({ comparedAt: undefined }, "a/d")
      const lines: Array<string> = []
      yield* startNode(lines, { auditEvery: "500 millis" })
      for (const name of ["a/c", "a/d"]) yield* eventually(Effect.map(storedCapture(name), ({ cleanAt }) => cleanAt))
      expect((yield* storedCapture()).comparedAt).toBe(1)
    }), OFF)
}

testOn("SQLite")("a standby audits nothing, and an interval of zero is refused", (run) =>
  Effect.gen(function*() {
    yield* run(TABLE)
    yield* capture("t")
    yield* updateCapture({ comparedAt: 1 })
    const standby: Array<string> = []
    const leader: Array<string> = []
    yield* startNode(standby, { leader: "http://127.0.0.1:1" })
    yield* startNode(leader)
    yield* eventually(() => leader.length + standby.length > 0)
    expect([standby, leader]).toEqual([[], ['Audited "a/b": it is equal to its table']])
    const error = yield* Effect.flip(ReplicationServer.router({ auditEvery: 0 }))
    expect(error.message).toMatch(/auditEvery must be a duration above zero/)
  }), OFF)

it.live("a failure is logged, and postpones its stream for longer each time", () =>
  Effect.gen(function*() {
    const postponed = new Postponements("Auditing")
    const lines: Array<string> = []
    const minutesAfter = (work: Effect.Effect<void, Error>) =>
      postponed.attempt("a/b", TWO_DAYS, work).pipe(
        Effect.map(() => Math.round((postponed.until("a/b") - Date.now()) / 60_000)),
        Effect.provide(Logger.replace(Logger.defaultLogger, Logger.make(({ message }) => lines.push(String(message)))))
      )
    const failure = minutesAfter(Effect.fail(new Error("no access")))
    expect(yield* Effect.replicateEffect(failure, 8)).toEqual([1, 2, 4, 8, 16, 32, 60, 60])
    yield* minutesAfter(Effect.void)
    expect(yield* failure).toBe(1)
    expect(lines[0]).toMatch(/Auditing "a\/b" failed.*no access/)
  }))

it("serve audits a capture that is added while it runs, and shows that in info and the metrics", async () => {
  const file = scratchFile("app.db")
  await onDatabase(file, TABLE)
  const { url } = await serveInTest("--store", file, "--audit-every", "500ms")
  await runCli(["capture", file, "t"])
  const metrics = await until(async () => {
    const text = await (await fetch(`${url}/metrics`)).text()
    return /capture_last_clean_audit_seconds\{stream="main\/t"\} \d{10}/.test(text) ? text : undefined
  })
  expect(metrics).toContain('datareplication_capture_repairs_total{stream="main/t"} 0')
  expect(metrics).toContain('datareplication_capture_behind{stream="main/t"} 0')
  expect(JSON.parse((await runCli(["info", `${url}/main/t`])).stdout).auditedAt).toMatch(/^20.*Z$/)
})
