// A bucket's head (tenantStreams.ts) counts the writes to its tenants. That count does two jobs:
//
// - A write that may end in the middle of a transaction is staged, and notes the count in the tenant's record. The head
//   says from which count on writes are not shown yet. So showing them takes no write to any tenant.
// - The head keeps a short hash of the tenant of each of the latest writes. A server that has read the head before can
//   tell from those whose followers to wake, and need not look at the others.

import type { StreamRecord, TenantProgress } from "../../storage/storedRecords.js"
import { hashOfKey } from "../keyHash.js"

const HASH_LENGTH = 4
const HASHES = 36 ** HASH_LENGTH
const REMEMBERED_WRITES = 256

/** The progress of a new bucket. */
export const NO_WRITES: TenantProgress = { writes: 0, recent: "", writtenAt: 0 }

/** What stands for a tenant among a head's recent writes. Two tenants may have the same. */
export const shortHashOf = (name: string): string =>
  (hashOfKey(name, 0) % HASHES).toString(36).padStart(HASH_LENGTH, "0")

/** How many writes readers see. */
export const shownWrites = ({ stagedFrom, writes }: TenantProgress): number => stagedFrom ?? writes

/** Whether readers see what a tenant has staged. */
export const isShown = ({ tenants = NO_WRITES }: StreamRecord, { stagedAt = 0 }: StreamRecord): boolean =>
  stagedAt <= shownWrites(tenants)

/** A tenant's stop, unless readers see the write that has ended it. */
export const stopOf = ({ tenants = NO_WRITES }: StreamRecord, { stop }: StreamRecord): StreamRecord["stop"] =>
  stop?.endsAt !== undefined && stop.endsAt <= shownWrites(tenants) ? undefined : stop

/** The progress after one write to each of these tenants. It is staged until the head's commit shows it. */
export const afterWrites = (before: TenantProgress, names: ReadonlyArray<string>, now: number): TenantProgress => {
  const hashes = names.slice(-REMEMBERED_WRITES).map(shortHashOf).join("")
  return {
    ...before,
    writes: before.writes + names.length,
    stagedFrom: shownWrites(before),
    recent: (before.recent + hashes).slice(-REMEMBERED_WRITES * HASH_LENGTH),
    writtenAt: now
  }
}

/** The short hashes of the tenants whose writes were shown in between, or undefined if it may be any. */
export const shownBetween = (before: TenantProgress, now: TenantProgress): ReadonlySet<string> | undefined => {
  const forgotten = now.writes - now.recent.length / HASH_LENGTH
  const from = shownWrites(before)
  const to = shownWrites(now)
  if (from !== to && (from < forgotten || from > to)) return undefined
  const hashes = new Set<string>()
  for (let write = from; write < to; write++) {
    const start = (write - forgotten) * HASH_LENGTH
    hashes.add(now.recent.slice(start, start + HASH_LENGTH))
  }
  return hashes
}
