import { expect } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { capture, testOn } from "./captured.js"

const PARTS = "datareplication.datareplication_snapshot_part"

testOn("PostgreSQL")(
  "a page that cannot be stored fails the seed, and no later page lands",
  (run) =>
    Effect.gen(function*() {
      // The sequence counts attempts, since no rollback undoes it.
      yield* run(`CREATE TABLE t AS SELECT id, repeat('x', 1000) AS text FROM generate_series(1, 6000) AS id;
      ALTER TABLE t ADD PRIMARY KEY (id);
      CREATE SEQUENCE attempts;
      ALTER TABLE ${PARTS} ADD CONSTRAINT refused CHECK (nextval('attempts') <> 2)`)
      expect((yield* Effect.flip(capture("t"))).message).toMatch(/refused/)
      expect(
        yield* run(`SELECT last_value::int AS attempts, (SELECT count(*)::int FROM ${PARTS}) AS parts FROM attempts`)
      )
        .toEqual([{ attempts: 2, parts: 0 }])
      expect((yield* capture("t")).seededRows).toBe(6000)
    }),
  { assignPages: false }
)
