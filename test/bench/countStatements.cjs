// Loaded into `serve` with --require. On SIGUSR2 it prints the statements and the CPU microseconds of the process so far.
const Sqlite = require("better-sqlite3")
const { Client } = require("pg")

let statements = 0
const count = (prototype, method, statementsIn) => {
  const original = prototype[method]
  prototype[method] = function(...args) {
    statements += statementsIn(args[0])
    return original.apply(this, args)
  }
}
const prepared = Object.getPrototypeOf(new Sqlite(":memory:").prepare("SELECT 1"))
for (const method of ["all", "get", "run"]) count(prepared, method, () => 1)
count(Client.prototype, "query", (query) => (query.text ?? query).split(";").length)

process.on("SIGUSR2", () => {
  const { system, user } = process.cpuUsage()
  console.log(`counted ${statements} ${system + user}`)
})
