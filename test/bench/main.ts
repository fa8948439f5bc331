// Usage: npm run bench [-- PART...]. With no part named, it runs them all and rewrites the performance page.
import { JavaPeer, PEER_MISSING, peerClassPath } from "../interop/javaPeer.js"
import { benchCapture } from "./capture.js"
import { benchCities } from "./cities.js"
import { benchCollection } from "./collection.js"
import { benchFollowers } from "./followers.js"
import type { Row } from "./measure.js"
import { benchOutbox } from "./outbox.js"
import { benchReads } from "./reads.js"
import { benchCatchUp, benchStartUp } from "./release.js"
import { benchReplicate } from "./replicate.js"
import { comparisonTable, writeComparison } from "./report.js"
import { benchSealedPage, benchStreams } from "./serving.js"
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
  capture: benchCapture,
  cities: benchCities,
  outbox: benchOutbox,
  followers: benchFollowers,
  start: benchStartUp,
  latency: benchCatchUp
}

const named = process.argv.slice(2)
const rows: Array<Row> = []
for (const name of named.length > 0 ? named : Object.keys(PARTS)) {
  const part = PARTS[name]
  if (!part) throw new Error(`the parts are ${Object.keys(PARTS).join(", ")}`)
  const measured = await part()
  console.log(`${comparisonTable(measured, true)}\n`)
  rows.push(...measured)
}
if (named.length === 0) writeComparison(rows)
