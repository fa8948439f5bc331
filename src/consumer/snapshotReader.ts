import type * as Effect from "effect/Effect"
import type { Entity, SnapshotEntityHeader } from "../model/Entity.js"
import type { PageError } from "../model/errors.js"
import { snapshotHeaderDecoder } from "../wire/entityHeaders.js"
import type { Emit } from "./batches.js"
import type { Http } from "./Http.js"
import { pageSpan, readEntities } from "./pageReading.js"

/** The concurrency with its default. */
export const concurrencyOf = (
  { networkConcurrency = 4 }: { readonly networkConcurrency?: number | undefined }
): number => Math.max(1, Math.floor(networkConcurrency) || 1)

/** Reads one page of a snapshot. */
export const readSnapshotPage = (
  http: Http,
  url: string,
  emit: Emit<Entity<SnapshotEntityHeader>>
): Effect.Effect<void, PageError> =>
  readEntities(http, http.open({ url }), snapshotHeaderDecoder, emit).pipe(pageSpan("SnapshotConsumer.page", url))
