import * as Effect from "effect/Effect"
import type * as Zlib from "node:zlib"
import { copyBytes, joinBytes } from "./bytes.js"

// Node's zlib is used where it exists, since it takes a level and large chunks. Both kinds work off the event loop.

const zlib: typeof Zlib | undefined = globalThis.process?.getBuiltinModule?.("node:zlib")

/** Large enough that a page takes few trips to the thread pool. */
const CHUNK_BYTES = 256 * 1024
const SMALLEST_CHUNK_BYTES = 4096
/** About how much a page grows when it is unpacked. */
const USUAL_RATIO = 16
/** Fewer bytes fit in a packet as they are. */
export const PACKED_FROM_BYTES = 1024
/** A large body is first tried in pieces of this size, so that what will not shrink costs little. */
const SAMPLE_BYTES = 16 * 1024
const SAMPLES = 4

/** zlib allocates a whole chunk for each call, which would be most of the work for many small bodies. */
const chunkSizeFor = (outputBytes: number) => Math.min(Math.max(outputBytes, SMALLEST_CHUNK_BYTES), CHUNK_BYTES)

const deflate = (bytes: Uint8Array, level: number): Promise<Uint8Array> =>
  zlib
    ? new Promise((resolve, reject) =>
      zlib.gzip(
        bytes,
        { level, chunkSize: chunkSizeFor(bytes.length) },
        (error, packed) => error ? reject(error) : resolve(packed)
      )
    )
    : new Response(new Blob([bytes]).stream().pipeThrough(new CompressionStream("gzip"))).arrayBuffer().then((buffer) =>
      new Uint8Array(buffer)
    )

const savesEnough = (packed: Uint8Array, bytes: Uint8Array) => packed.length < bytes.length * 0.95

/** Bytes as gzip, or undefined if that saves no more than a twentieth. */
const deflateIfSmaller = async (bytes: Uint8Array, level: number) => {
  const packed = await deflate(bytes, level)
  return savesEnough(packed, bytes) ? packed : undefined
}

/** Whether samples from all over a body shrink. A body too small to be worth sampling is taken to. */
const isLikelyToShrink = async (bytes: Uint8Array) => {
  const step = Math.floor(bytes.length / SAMPLES)
  if (step < 4 * SAMPLE_BYTES) return true
  const samples = Array.from(
    { length: SAMPLES },
    (_, index) => bytes.subarray(index * step, index * step + SAMPLE_BYTES)
  )
  const packed = await deflateIfSmaller(copyBytes(samples), 1)
  return packed !== undefined
}

/** Bytes as gzip, in memory of their own, unless that is not worth it. */
export const pack = (bytes: Uint8Array, level: number): Effect.Effect<Uint8Array | undefined> => {
  if (bytes.length < PACKED_FROM_BYTES) return Effect.succeed(undefined)
  return Effect.promise(async () => {
    const isWorthTrying = await isLikelyToShrink(bytes)
    if (!isWorthTrying) return undefined
    const packed = await deflateIfSmaller(bytes, level)
    return packed && copyBytes([packed])
  })
}

/** `pack` on this thread, for a caller that must not let the event loop turn. Without Node's zlib, it packs nothing. */
export const packInPlace: typeof pack = (bytes, level) =>
  Effect.sync(() => {
    if (!zlib || bytes.length < PACKED_FROM_BYTES) return undefined
    const packed = zlib.gzipSync(bytes, { level, chunkSize: chunkSizeFor(bytes.length) })
    return savesEnough(packed, bytes) ? copyBytes([packed]) : undefined
  })

/** The size of what `pack` was given, which gzip keeps in its last four bytes. */
export const unpackedLength = (packed: Uint8Array): number =>
  new DataView(packed.buffer, packed.byteOffset, packed.length).getUint32(packed.length - 4, true)

/** Takes the next pieces of a body. */
export type Take<E, R = never> = (chunks: ReadonlyArray<Uint8Array>) => Effect.Effect<void, E, R>

interface Inflater {
  readonly write: (bytes: Uint8Array) => Promise<unknown>
  readonly end: () => unknown
  readonly output: AsyncIterator<Uint8Array>
  readonly abort: () => unknown
}

const makeInflater = (expectedBytes: number): Inflater => {
  if (zlib) {
    const stream = zlib.createGunzip({ chunkSize: chunkSizeFor(expectedBytes) }).on("error", () => {})
    return {
      write: (bytes) => new Promise((resolve) => stream.write(bytes, resolve)),
      end: () => stream.end(),
      output: stream[Symbol.asyncIterator](),
      abort: () => stream.destroy()
    }
  }
  const { readable, writable } = new DecompressionStream("gzip")
  const writer = writable.getWriter()
  const reader = readable.getReader()
  // A failure shows when the output is read.
  const quietly = (step: Promise<unknown>) => step.catch(() => {})
  return {
    write: (bytes) => quietly(writer.write(bytes)),
    end: () => quietly(writer.close()),
    output: { next: () => reader.read().then(({ value }) => ({ done: !value, value })) },
    abort: () => quietly(reader.cancel())
  }
}

/** Unpacks what `source` hands over, no faster than `take` takes it. */
export const unpacking = <E, E2, E3, R>(
  source: (take: Take<never>) => Effect.Effect<void, E, R>,
  take: Take<E2, R>,
  onDamage: (cause: unknown) => E3,
  expectedBytes = Infinity
): Effect.Effect<void, E | E2 | E3, R> =>
  Effect.acquireUseRelease(Effect.sync(() => makeInflater(expectedBytes)), ({ end, output, write }) => {
    const next = Effect.tryPromise({ try: () => output.next(), catch: onDamage })
    const drain: Effect.Effect<void, E2 | E3, R> = Effect.flatMap(
      next,
      ({ done, value }) => done ? Effect.void : Effect.zipRight(take([value]), drain)
    )
    const feed = Effect.zipRight(
      source((chunks) => Effect.asVoid(Effect.promise(() => write(joinBytes(chunks))))),
      Effect.sync(end)
    )
    // The work is done when the output ends, so `feed` can win the race only by failing.
    return Effect.raceFirst(Effect.interruptible(Effect.zipRight(feed, Effect.never)), Effect.interruptible(drain))
  }, ({ abort }) => Effect.sync(abort))

/** Up to this size, unpacking on the spot takes less time than the trip to the thread pool. */
const UNPACKED_IN_PLACE_BYTES = 128 * 1024

/** The reverse of `pack`, for what this library has packed itself. */
export const unpack = <E>(packed: Uint8Array, onDamage: (cause: unknown) => E): Effect.Effect<Uint8Array, E> =>
  Effect.suspend(() => {
    if (zlib && packed.length <= UNPACKED_IN_PLACE_BYTES) {
      const chunkSize = chunkSizeFor(packed.length * USUAL_RATIO)
      return Effect.try({ try: (): Uint8Array => zlib.gunzipSync(packed, { chunkSize }), catch: onDamage })
    }
    const pieces: Array<Uint8Array> = []
    const collect: Take<never> = (chunks) =>
      Effect.sync(() => {
        pieces.push(...chunks)
      })
    const unpacked = unpacking((take) => take([packed]), collect, onDamage, packed.length * USUAL_RATIO)
    return Effect.map(unpacked, () => joinBytes(pieces))
  })
