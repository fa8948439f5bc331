import { fileURLToPath } from "node:url"
import { defineConfig } from "vitest/config"

const source = (path: string) => fileURLToPath(new URL(`src/${path}.ts`, import.meta.url))

export default defineConfig({
  resolve: {
    alias: [
      { find: /^effect-datareplication$/, replacement: source("index") },
      { find: /^effect-datareplication\/(\w+)$/, replacement: source("$1") }
    ]
  },
  test: {
    include: ["test/**/*.test.ts"],
    globalSetup: "test/support/globalSetup.ts",
    // Loading Effect again for every file would take longer than most of the tests.
    isolate: false,
    maxWorkers: 3,
    minWorkers: 3,
    testTimeout: 120_000,
    hookTimeout: 120_000
  }
})
