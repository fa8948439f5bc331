import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { watch } from "node:fs"
import type { Database } from "../../database/Database.js"

/** A commit shows a moment after its last write to the log, so each write is followed by looks at doubling intervals. */
const FIRST_LOOK_MILLIS = 2
/** In case the operating system drops an event. */
const LONGEST_PAUSE_MILLIS = 5000
/** Where files cannot be watched. */
const POLL_MILLIS = 100

/** Calls `onChange` when another process has committed, until the scope closes. SQLite has no way to say so. */
export const watchOtherProcesses = Effect.fnUntraced(function*(database: Database, onChange: () => void) {
  const [main] = yield* database.rows<readonly [number, string, string]>("PRAGMA database_list")
  if (!main?.[2]) return
  const dataVersion = Effect.map(database.rows("PRAGMA data_version"), (rows) => rows[0]?.[0])
  // This read also makes sure that the log file exists, which it then does for as long as the connection is open.
  let seen = yield* dataVersion
  let pause = FIRST_LOOK_MILLIS
  let longestPause = LONGEST_PAUSE_MILLIS
  const written = Effect.unsafeMakeLatch()
  const fallBack = () => {
    longestPause = POLL_MILLIS
    written.unsafeOpen()
  }
  yield* Effect.acquireRelease(
    Effect.try(() => watch(`${main[2]}-wal`, () => written.unsafeOpen()).on("error", fallBack)),
    (watcher) => Effect.sync(() => watcher.close())
  ).pipe(Effect.catchAll(() => Effect.sync(fallBack)))

  const look = Effect.gen(function*() {
    const wasWritten = yield* Effect.raceFirst(Effect.as(written.await, true), Effect.as(Effect.sleep(pause), false))
    if (wasWritten) yield* Effect.sleep(FIRST_LOOK_MILLIS)
    written.unsafeClose()
    pause = wasWritten ? FIRST_LOOK_MILLIS : Math.min(pause * 2, longestPause)
    const version = yield* dataVersion
    if (version !== seen) onChange()
    seen = version
  })
  // Real time, because a test's clock does not move the other process.
  yield* Effect.forever(Effect.ignore(look)).pipe(
    Effect.withClock(Clock.make()),
    Effect.interruptible,
    Effect.forkScoped
  )
})
