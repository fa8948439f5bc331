import { expect, it } from "@effect/vitest"
import * as Effect from "effect/Effect"
import { numbers } from "../support/data.js"
import { simulate } from "./simulate.js"

// More seeds: npm run simulate -- 10000
it.live.each(numbers(60).map(Number))(
  "a replica only ever holds what its source had, and ends equal to it (seed %i)",
  (seed) =>
    Effect.map(simulate(seed), ({ commits, problems }) => {
      expect(problems).toEqual([])
      expect(commits).toBeGreaterThan(0)
    })
)
