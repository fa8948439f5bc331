import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

const source = (path: string) => fileURLToPath(new URL(`src/${path}.ts`, import.meta.url))
const CONFORMANCE = "test/conformance/*.test.ts"
// These need more than Node. `npm run test:system` runs them, and `npm test` does not.
const SYSTEM = "test/**/*.system.test.ts"

export default defineConfig({
  resolve: {
    alias: [
      { find: /^effect-datareplication$/, replacement: source("index") },
      { find: /^effect-datareplication\/(\w+)$/, replacement: source("$1") }
    ]
  },
  test: {
    // Loading Effect again for every file would take longer than most of the tests.
    isolate: false,
    maxWorkers: 3,
    minWorkers: 3,
    testTimeout: 120_000,
    hookTimeout: 120_000,
    globalSetup: "test/support/globalSetup.ts",
    projects: [
      { extends: true, test: { name: "own", include: ["test/**/*.test.ts"], exclude: [CONFORMANCE, SYSTEM] } },
      { extends: true, test: { name: "system", include: [SYSTEM] } },
      // That suite has deadlines of its own, so it gets the machine to itself.
      { extends: true, test: { name: "conformance", include: [CONFORMANCE], sequence: { groupOrder: 1 } } }
    ]
  }
})
