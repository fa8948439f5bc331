// The seed of a partitioned capture. A table is read once, in its own order, so its rows first go to a file that gives
// them back by tenant. Then each tenant gets a snapshot, and those that no longer have rows get an empty one. The
// capture needs a seed until its head has the new template, so after a crash all of this is done again.

import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { randomToken } from "../../internal/bytes.js"
import { reportProgress } from "../../internal/progress.js"
import { newestMark } from "../../log/read/history.js"
import { withDraft } from "../../log/snapshots/snapshotDraft.js"
import { makePageCutter } from "../../log/snapshots/snapshotPages.js"
import { requireStream, saveTenants } from "../../log/streams/streamRecords.js"
import { type TenantRecord } from "../../log/streams/tenantStreams.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { ExtraHeaders } from "../../model/Entity.js"
import { TextBody } from "../../model/internal/bodyMemory.js"
import { type SnapshotRecord, tailOf, withStagedShown } from "../../storage/storedRecords.js"
import type { PageItem } from "../../wire/entities/entityWriter.js"
import { bucketOf } from "../../wire/tenants.js"
import type { Capture } from "../internal/Capture.js"
import { BATCH_BYTES, FLAWS, type RowChange } from "../internal/capturedRows.js"
import { splitTenantKey } from "../internal/tenantKeys.js"
import type { UncopiedRow } from "../internal/uncopiedKeys.js"
import { type Mending, underLease } from "../reconcile/Mending.js"
import type { SpillFile } from "../reconcile/SpillFile.js"
import { descriptionRecords } from "../tables/descriptions.js"
import { eachTenant, removeFormerTenants, requireTenants, TENANTS_AT_A_TIME } from "./bucketStreams.js"
import { stoppedBy, streamOfRow } from "./stoppedTenants.js"
import {
  freshPosition,
  pageItemOf,
  type PreparedSnapshot,
  prepareSnapshot,
  replaceSnapshot
} from "./tenantSnapshots.js"

/** A tenant with more than this is not held in memory. */
const MOST_HELD_CHARACTERS = 4 * 1024 * 1024
/** Compressing a page waits for another thread, so several are under way. */
const PREPARED_AT_A_TIME = 8

/** What a seed has read: the rows by tenant, and the flaws of those that cannot be copied by key. */
export interface SeedFiles {
  readonly file: SpillFile
  readonly flaws: SpillFile
}

/** Adds rows to the file, each as a line of JSON with its key and headers, and then its body. */
export const spillRows = ({ file, flaws }: SeedFiles, rows: ReadonlyArray<RowChange>) => {
  for (const row of rows) {
    if (row.flaw) {
      flaws.add(row.key, row.flaw)
      continue
    }
    const { key, tenant } = splitTenantKey(row.key)
    file.add(tenant!, `${JSON.stringify([key, row.extraHeaders])}\n${row.body.source()}`)
  }
  return Effect.zipRight(file.writeIfFull, flaws.writeIfFull)
}

/** Stores these flaws in place of the capture's, and gives one row for each stream that they stop. */
const replaceUncopied = Effect.fnUntraced(function*(mending: Mending, capture: Capture, flaws: SpillFile) {
  const { uncopied } = mending.source
  const stops = new Map<string, UncopiedRow>()
  yield* underLease(mending, () => uncopied.clear(capture))
  yield* flaws.eachPartition((keysAndNotes) => {
    const rows = Arr.chunksOf(keysAndNotes, 2).map(([key, note]) => ({
      key,
      flaw: FLAWS.find((flaw) => flaw === note)!
    }))
    for (const row of rows) stops.set(streamOfRow(capture, row), row)
    return rows.length === 0 ? Effect.void : underLease(mending, () => uncopied.add(capture, rows))
  })
  return stops
})

const itemOf = (note: string, now: number): PageItem => {
  const lineEnd = note.indexOf("\n")
  const [key, headers]: readonly [string, ExtraHeaders | null] = JSON.parse(note.slice(0, lineEnd))
  const body = new TextBody(note.slice(lineEnd + 1), JSON_TYPE)
  return pageItemOf({ operation: "PUT", key, body, ...headers && { extraHeaders: headers } }, now)
}

/** The notes of each tenant in a partition of the file, but only the names of the large ones. */
const readPartition = Effect.fnUntraced(function*(file: SpillFile, partition: number) {
  const small = new Map<string, { readonly notes: Array<string>; characters: number }>()
  const large = new Set<string>()
  yield* file.eachPiece(partition, (keysAndNotes) =>
    Effect.sync(() => {
      for (let at = 0; at < keysAndNotes.length; at += 2) {
        const tenant = keysAndNotes[at]!
        if (large.has(tenant)) continue
        const held = small.get(tenant) ?? { notes: [], characters: 0 }
        small.set(tenant, held)
        held.notes.push(keysAndNotes[at + 1]!)
        held.characters += keysAndNotes[at + 1]!.length
        if (held.characters <= MOST_HELD_CHARACTERS) continue
        small.delete(tenant)
        large.add(tenant)
      }
    }))
  return { small, large }
})

interface Seed {
  readonly name: string
  readonly snapshot: PreparedSnapshot
}

/** One seed of a bucket. */
interface Seeding {
  readonly mending: Mending
  readonly capture: Capture
  readonly origin: Partial<SnapshotRecord>
  readonly stops: ReadonlyMap<string, UncopiedRow>
}

/** Publishes snapshots in one transaction. Each stands after all that its tenant has, since the rows were read later. */
const publish = ({ capture, mending, origin, stops }: Seeding, seeds: ReadonlyArray<Seed>) =>
  underLease(
    mending,
    Effect.fnUntraced(function*(head) {
      const { store } = mending
      const seeded: Array<TenantRecord> = []
      for (const [index, found] of (yield* requireTenants(store, head, seeds.map(({ name }) => name))).entries()) {
        const shown = { ...found, ...withStagedShown(found) }
        const row = stops.get(found.name)
        const tenant = row ? yield* stoppedBy(capture, shown, row) : { ...shown, stop: undefined }
        const position = { offset: tailOf(tenant), history: newestMark(tenant) }
        const snapshot = yield* replaceSnapshot(store, tenant, seeds[index]!.snapshot, { ...origin, ...position })
        seeded.push({ ...tenant, snapshot, timeFloor: Math.max(tenant.timeFloor, snapshot.createdAt * 1000 - 1) })
      }
      yield* saveTenants(store, seeded)
      yield* reportProgress("tenants seeded", seeded.length)
    })
  )

/** Gathers the rows of small tenants, and publishes them when there are enough for a transaction. */
const makeGatherer = (seeding: Seeding, itemsOf: ItemsOf) => {
  let gathered: Array<{ readonly name: string; readonly notes: ReadonlyArray<string> }> = []
  let characters = 0
  const flush = Effect.gen(function*() {
    const seeds = yield* Effect.forEach(
      gathered,
      ({ name, notes }) =>
        Effect.map(prepareSnapshot(seeding.mending.store, itemsOf(notes)), (snapshot) => ({ name, snapshot })),
      { concurrency: PREPARED_AT_A_TIME }
    )
    gathered = []
    characters = 0
    if (seeds.length > 0) yield* publish(seeding, seeds)
  })
  const add = (name: string, notes: ReadonlyArray<string>, length: number) => {
    gathered.push({ name, notes })
    characters += length
    return gathered.length >= TENANTS_AT_A_TIME || characters >= BATCH_BYTES ? flush : Effect.void
  }
  return { add, flush }
}

/** The records of a snapshot that starts with these notes. */
type ItemsOf = (notes: ReadonlyArray<string>) => ReadonlyArray<PageItem>

/** Gives every tenant a snapshot of its rows in the file. */
export const seedTenants = Effect.fnUntraced(function*(mending: Mending, capture: Capture, { file, flaws }: SeedFiles) {
  const { source, store } = mending
  const head = yield* requireStream(store, mending.name)
  const nameOf = (tenant: string) => `${bucketOf(head.name)}/${tenant}`
  const now = Date.now()
  const origin = {
    generation: randomToken(),
    ...capture.selection ? { describesTables: true } : { table: capture.tables[0]!.description }
  }
  const descriptions = descriptionRecords(capture).map((record) => pageItemOf(record, now))
  const describedLength = descriptions.reduce((sum, { body }) => sum + body.contentLength, 0)
  const seeding = { mending, capture, origin, stops: yield* replaceUncopied(mending, capture, flaws) }
  const withOnlyFlaws = new Set(seeding.stops.keys())
  const gatherer = makeGatherer(
    seeding,
    (notes) => [...descriptions, ...notes.map((note) => itemOf(note, now))]
  )

  const seedLarge = Effect.fnUntraced(function*(partition: number, tenant: string) {
    const [stream] = yield* requireTenants(store, head, [nameOf(tenant)])
    yield* withDraft(
      store,
      stream!,
      freshPosition(),
      Effect.fnUntraced(function*(draft) {
        const pages = makePageCutter(draft, {}, { isCompared: false, describesTables: true })
        yield* pages.write(descriptions)
        yield* file.eachPiece(partition, (keysAndNotes) => {
          const notes = keysAndNotes.filter((_, at) => at % 2 === 1 && keysAndNotes[at - 1] === tenant)
          return pages.write(notes.map((note) => itemOf(note, now)))
        })
        const snapshot = { record: yield* pages.finish, saveParts: Effect.void }
        yield* publish(seeding, [{ name: stream!.name, snapshot }])
      })
    )
  })

  yield* removeFormerTenants(store, source, head)
  for (const partition of file.partitions) {
    const { large, small } = yield* readPartition(file, partition)
    for (const [tenant, held] of small) {
      yield* gatherer.add(nameOf(tenant), held.notes, describedLength + held.characters)
    }
    for (const tenant of large) yield* seedLarge(partition, tenant)
    for (const tenant of [...small.keys(), ...large]) withOnlyFlaws.delete(nameOf(tenant))
  }
  for (const name of withOnlyFlaws) yield* gatherer.add(name, [], describedLength)
  yield* gatherer.flush
  const emptyUnlessSeeded = ({ name, snapshot }: TenantRecord) =>
    snapshot?.generation === origin.generation ? Effect.void : gatherer.add(name, [], describedLength)
  yield* eachTenant(store, source, head, emptyUnlessSeeded)
  yield* gatherer.flush
})
