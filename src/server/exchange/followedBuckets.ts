// A write to a tenant is announced as a change of its bucket's head, and thousands of other tenants may be followed. So
// each bucket with followers has its head read once for each announcement. That says which tenants may have changed
// (log/streams/tenantProgress.ts), and only those are read.

import * as Effect from "effect/Effect"
import { makeWorkers } from "../../internal/workers.js"
import { generationOf } from "../../log/read/history.js"
import { findStream } from "../../log/streams/streamRecords.js"
import { shortHashOf, shownBetween } from "../../log/streams/tenantProgress.js"
import { headNameOf } from "../../log/streams/tenantStreams.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { StreamRecord } from "../../storage/storedRecords.js"

interface Bucket {
  /** The short hash of each followed tenant's name. */
  readonly followed: Map<string, string>
  /** The head as it was at some time before each of those was last read. */
  seen: StreamRecord
}

/** The short hashes of the tenants that may differ between two records of their head, or undefined for all. */
const changedBetween = (before: StreamRecord, now: StreamRecord | undefined) => {
  const isInSameState = now?.id === before.id && generationOf(now) === generationOf(before)
    && now.problem === before.problem && now.behind === before.behind
  return isInSameState && before.tenants && now.tenants ? shownBetween(before.tenants, now.tenants) : undefined
}

/** Calls `onChange` with each followed tenant that may have changed. */
export const makeFollowedBuckets = Effect.fnUntraced(function*(store: Repositories, onChange: (name: string) => void) {
  const buckets = new Map<string, Bucket>()
  const look = yield* makeWorkers(
    "Watching a bucket",
    Effect.fnUntraced(function*(name: string) {
      const bucket = buckets.get(name)
      if (!bucket) return
      const head = yield* findStream(store, name)
      const changed = changedBetween(bucket.seen, head)
      bucket.seen = head ?? bucket.seen
      for (const [tenant, hash] of bucket.followed) if (changed?.has(hash) ?? true) onChange(tenant)
    })
  )
  return {
    /** The caller has to read the tenant afterwards. */
    add: (name: string, head: StreamRecord) => {
      const bucket = buckets.get(head.name) ?? { followed: new Map<string, string>(), seen: head }
      bucket.followed.set(name, shortHashOf(name))
      buckets.set(head.name, bucket)
    },
    remove: (name: string) => {
      const head = headNameOf(name)
      const followed = buckets.get(head)?.followed
      followed?.delete(name)
      if (followed?.size === 0) buckets.delete(head)
    },
    /** Takes the name of any stream that has changed, or none if any may have. */
    announce: (stream?: string) => {
      if (stream === undefined) buckets.forEach((_, name) => look(name))
      else if (buckets.has(stream)) look(stream)
    },
    /** The followed tenants under a head. */
    tenantsOf: (head: string): Iterable<string> => buckets.get(head)?.followed.keys() ?? []
  }
})
