// A source can feed a whole bucket, with a stream for each tenant. There may be very many of those, so nothing that they
// share is kept in each. It is kept in the bucket's *head*, a stream named `bucket/*` that has no entities of its own:
//
// - Any of the tenants is written under its lock. Whoever needs a tenant's lock too takes both in one call.
// - Whether it is served, behind or being seeded holds for all of them. Only a `stop` is one tenant's own.
// - Its `tenants` says whose staged pages have been shown (tenantProgress.ts), so one save shows a transaction in all.
// - Its snapshot, the *template*, has no rows. A tenant that has never had a row is stored nowhere, and is read as an
//   empty stream with that snapshot. It keeps its ID and generation when it is stored, so its followers just go on.
//
// So a tenant's stored record is only read together with its head's, and this file puts the two together.

import { sha256 } from "@noble/hashes/sha2"
import { encodeUtf8 } from "../../internal/bytes.js"
import type { StreamId } from "../../model/ids.js"
import { type StreamRecord, withStagedShown } from "../../storage/storedRecords.js"
import { bucketOf } from "../../wire/tenants.js"
import { blankStream, streamIdFrom } from "./blankStream.js"
import { isShown, stopOf } from "./tenantProgress.js"

// The head's own reasons may quote another tenant's row.
const TENANT_PROBLEM = "the capture of its bucket is not ready or has stopped; the server's log says why"
const TENANT_BEHIND = "the capture of its bucket is catching up with its tables"

/** A tenant's stream as readers see it. */
export interface TenantRecord extends StreamRecord {
  readonly head: StreamRecord
  /** False for a tenant that has never had a row. */
  readonly isStored: boolean
}

/** The name of a bucket's head. */
export const headNameIn = (bucket: string): string => `${bucket}/*`

/** The name of the head that a stream would have. */
export const headNameOf = (name: string): string => headNameIn(bucketOf(name))

/** Whether a stored record is that of a tenant whose source still feeds it. */
export const isFedTenant = ({ isCaptured, isTenant }: StreamRecord): boolean => isTenant === true && isCaptured === true

/** Whether a record has been put together with its head's. */
export const hasHead = (stream: StreamRecord): stream is TenantRecord => "head" in stream

/** The record that says how a stream's source is doing: its head's, or its own. */
export const headOrSelf = (stream: StreamRecord): StreamRecord => hasHead(stream) ? stream.head : stream

/** The ID that a tenant has under this head, whether it is stored or not. */
export const tenantIdOf = (head: StreamRecord, name: string): StreamId =>
  streamIdFrom(sha256(encodeUtf8(`${head.id} ${name}`)))

const emptyTenant = (head: StreamRecord, name: string): StreamRecord => {
  const id = tenantIdOf(head, name)
  const template = head.snapshot
  return {
    ...blankStream(id, name, head.contentType),
    timeFloor: template ? template.createdAt * 1000 - 1 : -1,
    snapshot: template && { ...template, stream: id },
    isCaptured: true,
    isTenant: true,
    hasTables: head.hasTables
  }
}

/** A tenant, from its head and its stored record. The head must not have been read later than that record. */
export const tenantOf = (head: StreamRecord, name: string, stored: StreamRecord | undefined): TenantRecord => {
  const own = stored ?? emptyTenant(head, name)
  const stop = stopOf(head, own)
  return {
    ...isShown(head, own) ? withStagedShown(own) : own,
    snapshot: own.snapshot && { ...own.snapshot, table: own.snapshot.table ?? head.snapshot?.table },
    seeding: head.seeding,
    ...own.stop && { stop },
    problem: head.problem ? TENANT_PROBLEM : stop?.cause,
    behind: head.behind && TENANT_BEHIND,
    head,
    isStored: stored !== undefined
  }
}

/** The stream of a name, given what is stored under it and under its head's name. */
export const streamUnder = (head: StreamRecord | undefined, name: string, stored: StreamRecord | undefined) => {
  const isTenant = head?.tenants !== undefined && name !== head.name && (!stored || isFedTenant(stored))
  return isTenant ? tenantOf(head, name, stored) : stored
}

/** What is stored of a tenant: all but what it has from its head. */
export const ownRecordOf = (
  { behind: _behind, head: _head, isStored: _isStored, problem: _problem, seeding: _seeding, ...own }: TenantRecord
): StreamRecord => own

/**
 * The same without the description of its table, which is most of a record. Every tenant has the template's, except
 * while a seed gives them another one by one.
 */
export const shortRecordOf = (tenant: TenantRecord): StreamRecord => {
  const own = ownRecordOf(tenant)
  return own.snapshot && !tenant.seeding ? { ...own, snapshot: { ...own.snapshot, table: undefined } } : own
}
