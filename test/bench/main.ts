// Usage: npm run bench [-- PART...]. It rewrites the performance page once it has figures for every part.
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs"
import { dirname, join } from "node:path"
import { JavaPeer, PEER_MISSING, peerClassPath } from "../interop/javaPeer.js"
import { ROOT } from "../support/processes.js"
import { benchCapture } from "./capture.js"
import { benchCities } from "./cities.js"
import { benchCollection } from "./collection.js"
import { benchColumns } from "./columns.js"
import { benchFollowers } from "./followers.js"
import { benchIdle } from "./guestIdle.js"
import { benchLocks } from "./guestLocks.js"
import { benchUpdates } from "./guestUpdates.js"
import { benchLogical, logicalStages, wantsLogicalStages } from "./logical.js"
import { benchTables } from "./manyTables.js"
import type { Row } from "./measure.js"
import { benchOutbox } from "./outbox.js"
import { benchReads } from "./reads.js"
import { benchCatchUp, benchStartUp } from "./release.js"
import { benchReplicate } from "./replicate.js"
import { comparisonTable, writeComparison, writeSection } from "./report.js"
import { benchSealedPage, benchStreams } from "./serving.js"
import { benchTenants, measuresAllTenantRows } from "./tenants.js"
import { benchPostgresWrites, benchSqliteWrites } from "./writes.js"

const PARTS: Record<string, () => Promise<Array<Row>>> = {
  reads: () => {
    const classPath = peerClassPath()
    if (classPath === undefined) console.log(`${PEER_MISSING} The Java rows are left out.`)
    const java = classPath === undefined ? undefined : new JavaPeer(classPath)
    return benchReads(java).finally(() => java?.stop())
  },
  sqlite: benchSqliteWrites,
  postgres: benchPostgresWrites,
  streams: benchStreams,
  page: benchSealedPage,
  replicate: benchReplicate,
  collection: benchCollection,
  logical: benchLogical,
  capture: benchCapture,
  columns: benchColumns,
  cities: benchCities,
  outbox: benchOutbox,
  followers: benchFollowers,
  start: benchStartUp,
  latency: benchCatchUp
}

/** The parts that have no peer. Each gives the table of its own section of the page. */
const SECTIONS: Record<string, () => Promise<string>> = {
  locks: benchLocks,
  updates: benchUpdates,
  idle: benchIdle,
  tables: benchTables,
  tenants: benchTenants
}
const ALL = [...Object.keys(PARTS), ...Object.keys(SECTIONS)]

// Kept, so that one part can be measured again without the others.
const KEPT = join(ROOT, "node_modules/.cache/bench.json")
const named = process.argv.slice(2)
const rows: Record<string, Array<Row>> = named.length > 0 && existsSync(KEPT)
  ? JSON.parse(readFileSync(KEPT, "utf8"))
  : {}
mkdirSync(dirname(KEPT), { recursive: true })
for (const name of named.length > 0 ? named : ALL) {
  if (name === "logical" && wantsLogicalStages) {
    console.log(`${await logicalStages()}\n`)
    continue
  }
  const section = await SECTIONS[name]?.()
  if (section !== undefined) {
    console.log(`${section}\n`)
    if (name !== "tenants" || measuresAllTenantRows) writeSection(name, section)
    continue
  }
  const part = PARTS[name]
  if (!part) throw new Error(`the parts are ${ALL.join(", ")}`)
  rows[name] = await part()
  console.log(`${comparisonTable(rows[name], true)}\n`)
  writeFileSync(KEPT, JSON.stringify(rows))
}
if (!wantsLogicalStages && Object.keys(PARTS).every((name) => rows[name])) {
  writeComparison(Object.keys(PARTS).flatMap((name) => rows[name]!))
}
