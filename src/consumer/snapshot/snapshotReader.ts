import type * as Effect from "effect/Effect"
import type { Http } from "../../http/internal/Http.js"
import type { Emit } from "../../internal/batchStream.js"
import type { Entity, SnapshotEntityHeader } from "../../model/Entity.js"
import type { PageError } from "../../model/errors.js"
import { snapshotHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { pageSpan, readEntities } from "../pages/pageReading.js"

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
