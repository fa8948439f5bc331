import { expect } from "@effect/vitest"
import { TableCapture } from "effect-datareplication/sql"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { withStream } from "../../src/log/append/recovery.js"
import { saveStream } from "../../src/log/streams/streamRecords.js"
import { repositories } from "../../src/storage/internal/storeServices.js"
import { capture, testOn } from "../capture/captured.js"
import { request, startServer } from "../support/app.js"
import { eventually } from "../support/data.js"
import { Child, CLI } from "../support/processes.js"

const onTerminal = (command: string) =>
  Effect.promise(async () => {
    const child = new Child("script", ["-qec", `'${process.execPath}' '${CLI}' ${command}`, "/dev/null"])
    return (await child.finished).stdout
  })

testOn("SQLite")(
  "info and ls show that a stream is behind, and info its last clean audit",
  (run) =>
    Effect.gen(function*() {
      yield* run("CREATE TABLE t (id INTEGER PRIMARY KEY)")
      yield* capture("t")
      yield* Stream.runDrain(TableCapture.check("t", { stream: "a/b" }))
      const store = yield* repositories
      const mending = { behind: "it is being compared", seeding: { owner: "another", until: Date.now() + 600_000 } }
      yield* withStream(store, "a/b", (stream) => saveStream(store, { ...stream, ...mending }))
      const base = yield* startServer({ listing: true })
      expect(yield* onTerminal(`info ${base}/a/b`)).toMatch(/Audited +20\S+Z\s+Behind +it is being compared/)
      expect(yield* onTerminal(`ls ${base}`)).toContain("a/b is behind: it is being compared")
      const metrics = request("GET", `${base}/metrics`)
      yield* eventually(Effect.map(metrics, ({ text }) => text.includes('capture_behind{stream="a/b"} 1')))
    })
)
