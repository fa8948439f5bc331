// The suite brings its own vitest, so it runs in a process of its own with this plain configuration.
export default { test: { include: ["dist/test-runner.js"], exclude: [], testTimeout: 30_000 } }
