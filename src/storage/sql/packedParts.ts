import * as Effect from "effect/Effect"
import { promisify } from "node:util"
import { gunzip, gzip } from "node:zlib"
import { describe } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"

// A snapshot's part is stored as gzip if that is much smaller. The database then has a fraction of the bytes to write
// and read, and the server sends them as they are.

const PACKED_FROM_BYTES = 4096
/** Large enough that a page takes few trips to the thread pool. */
const chunkSize = 512 * 1024

/** The key of a snapshot's packed parts. A node of format 1 finds none under it, instead of serving them as pages. */
export const packedKey = (id: string): string => `${id}.gz`

/** A part as gzip, unless that is not worth it. */
export const pack = (bytes: Uint8Array): Effect.Effect<Uint8Array | undefined> =>
  bytes.length < PACKED_FROM_BYTES ? Effect.succeed(undefined) : Effect.map(
    Effect.promise(() => promisify(gzip)(bytes, { level: 1, chunkSize })),
    (packed) => packed.length < bytes.length * 0.9 ? packed : undefined
  )

/** The reverse of `pack`. */
export const unpack = (packed: Uint8Array): Effect.Effect<Uint8Array, RepositoryError> =>
  Effect.tryPromise({
    try: () => promisify(gunzip)(packed, { chunkSize }),
    catch: (cause) =>
      new RepositoryError({ reason: "Failed", detail: `a part of a snapshot is damaged: ${describe(cause)}` })
  })
