// Loaded into `serve` with --require. On SIGWINCH it prints the bytes that the process holds after a full collection.
const { setFlagsFromString } = require("node:v8")
const { runInNewContext } = require("node:vm")

setFlagsFromString("--expose-gc")
const collect = runInNewContext("gc")

process.on("SIGWINCH", () => {
  collect()
  const { external, heapUsed } = process.memoryUsage()
  console.log(`holds ${heapUsed + external}`)
})
