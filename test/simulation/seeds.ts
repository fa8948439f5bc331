// Runs the seeds from the first argument up to the second, and stops at the first that fails.
import * as Effect from "effect/Effect"
import { simulate } from "./simulate.js"

const [from = 0, to = 0] = process.argv.slice(2).map(Number)
let commits = 0
for (let seed = from; seed < to; seed++) {
  const result = await Effect.runPromise(simulate(seed))
  commits += result.commits
  if (result.problems.length > 0) {
    console.log(`seed ${seed}: ${result.problems[0]}`)
    process.exit(2)
  }
}
console.log(`${to - from} seeds passed, with ${commits} commits checked`)
