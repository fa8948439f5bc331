import { SqlClient } from "@effect/sql/SqlClient"
import { expect, it } from "@effect/vitest"
import { FeedProducer } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import { onTestFinished } from "vitest"
import { serveInTest } from "../../support/cleanup.js"
import { startPgBouncer } from "../../support/daemons.js"
import { numbers, put } from "../../support/data.js"
import { until } from "../../support/processes.js"
import { scratchDatabase } from "../../support/stores.js"

it("behind PgBouncer in transaction mode, an outbox, its assigner and a live reader on another node all work", async () => {
  const pooled = await startPgBouncer(await scratchDatabase(), onTestFinished)
  const { child, url } = await serveInTest("--store", pooled)
  await fetch(`${url}/a/b`, { method: "PUT", headers: { "content-type": "application/json" } })
  const waiting = fetch(`${url}/a/b?offset=-1&live=long-poll&timeout=60`)
  await until(async () => /live_readers 1/.test(await (await fetch(`${url}/metrics`)).text()))
  await Effect.runPromise(
    Effect.flatMap(
      SqlClient,
      (sql) =>
        Effect.forEach(numbers(100), (key) => sql.withTransaction(FeedProducer.publish(put(key))), { concurrency: 10 })
    ).pipe(
      Effect.provide(
        Layer.provideMerge(FeedProducer.layer({ stream: "a/b" }), PostgresStore.layer({ url: Redacted.make(pooled) }))
      )
    )
  )
  expect((await waiting).status).toBe(200)
  await until(async () => new Set(await (await fetch(`${url}/a/b`)).json() as Array<string>).size === 100)
  expect(child.stderr).not.toMatch(/WARN|ERROR/)
})
