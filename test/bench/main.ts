// Usage: npm run bench [-- PART...]. Each part rewrites its own rows or section of the performance page.
import { JavaPeer, PEER_MISSING, peerClassPath } from "../interop/javaPeer.js"
import { benchCapture } from "./capture.js"
import { benchCatchUp } from "./catchUp.js"
import { benchCities } from "./cities.js"
import { benchCollection } from "./collection.js"
import { benchColumns } from "./columns.js"
import { benchFollowers } from "./followers.js"
import { benchIdle } from "./guestIdle.js"
import { benchLocks } from "./guestLocks.js"
import { benchUpdates } from "./guestUpdates.js"
import { benchLogical, logicalStages, wantsLogicalStages } from "./logical.js"
import { benchTables } from "./manyTables.js"
import { isQuickLook, type Row, seconds } from "./measure.js"
import { benchOutbox } from "./outbox.js"
import { benchReads } from "./reads.js"
import { benchReplicate } from "./replicate.js"
import { tableWithTargets, writeComparison, writeSection } from "./report.js"
import { benchSealedPage, benchStreams } from "./serving.js"
import { benchTenants, measuresAllTenantRows } from "./tenants.js"
import { benchPostgresWrites, benchSqliteWrites } from "./writes.js"

const PARTS: Record<string, () => Promise<Array<Row>>> = {
  logical: benchLogical,
  reads: () => {
    const classPath = peerClassPath()
    if (classPath === undefined) console.log(`${PEER_MISSING} The Java rows stay as they are.`)
    const java = classPath === undefined ? undefined : new JavaPeer(classPath)
    return benchReads(java).finally(() => java?.stop())
  },
  sqlite: benchSqliteWrites,
  postgres: benchPostgresWrites,
  streams: benchStreams,
  page: benchSealedPage,
  replicate: benchReplicate,
  collection: benchCollection,
  capture: benchCapture,
  columns: benchColumns,
  cities: benchCities,
  outbox: benchOutbox,
  followers: benchFollowers,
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

const named = process.argv.slice(2)
const unknown = named.find((name) => !ALL.includes(name))
if (unknown !== undefined) throw new Error(`there is no part ${unknown}; the parts are ${ALL.join(", ")}`)

const runPart = async (name: string) => {
  if (name === "logical" && wantsLogicalStages) return console.log(await logicalStages())
  const section = await SECTIONS[name]?.()
  if (section !== undefined) {
    console.log(section)
    const isWhole = name !== "tenants" || measuresAllTenantRows
    if (isWhole && !isQuickLook) writeSection(name, section)
    return
  }
  const rows = await PARTS[name]!()
  console.log(tableWithTargets(rows))
  if (!isQuickLook) writeComparison(name, rows, Object.keys(PARTS))
}

for (const name of named.length > 0 ? named : ALL) {
  const taken = await seconds(() => runPart(name))
  console.log(`\nThe part ${name} took ${taken.toFixed(0)} s.\n`)
}
