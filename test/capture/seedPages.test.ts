import { expect, it } from "@effect/vitest"
import { PostgresStore } from "effect-datareplication/postgres"
import * as Effect from "effect/Effect"
import * as Redacted from "effect/Redacted"
import { onDatabase, scratchDatabase } from "../support/stores.js"
import { capture } from "./captured.js"

const PARTS = "datareplication.datareplication_snapshot_part"

// There is no server, which would try the seed again by itself.
const failThenSeed = Effect.fnUntraced(function*(place: string) {
  const run = (statements: string) => Effect.promise(() => onDatabase(place, statements))
  // The sequence counts attempts, since no rollback undoes it.
  yield* run(`CREATE TABLE t AS SELECT id, repeat('x', 1000) AS text FROM generate_series(1, 6000) AS id;
    ALTER TABLE t ADD PRIMARY KEY (id);
    CREATE SEQUENCE attempts;
    ALTER TABLE ${PARTS} ADD CONSTRAINT refused CHECK (nextval('attempts') <> 2)`)
  expect((yield* Effect.flip(capture("t"))).message).toMatch(/refused/)
  const left = yield* run(
    `SELECT last_value::int AS attempts, (SELECT count(*)::int FROM ${PARTS}) AS parts FROM attempts`
  )
  expect(left).toEqual([{ attempts: 2, parts: 0 }])
  expect((yield* capture("t")).seededRows).toBe(6000)
})

it.live("a page that cannot be stored fails the seed, and no later page lands", () =>
  Effect.flatMap(
    Effect.promise(() => scratchDatabase()),
    (place) => Effect.provide(failThenSeed(place), PostgresStore.layer({ url: Redacted.make(place) }))
  ))
