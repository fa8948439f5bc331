import * as Arr from "effect/Array"
import * as Effect from "effect/Effect"
import { randomInt } from "node:crypto"
import { type FileHandle, open, rm } from "node:fs/promises"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { randomToken } from "../../internal/bytes.js"
import { describe } from "../../internal/safeText.js"
import { hashOfKey } from "../../log/keyHash.js"
import { RepositoryError } from "../../model/errors.js"

/** A partition of a hundred million rows then takes about 30 MB. */
const PARTITIONS = 1024
/** How many characters are held before they are written. */
const BUFFER_CHARACTERS = 4 * 1024 * 1024
const WRITES_PER_PIECE = 4
/** No key or note has it. */
const SEPARATOR = "\0"

const onFile = <A>(operation: () => Promise<A>) =>
  Effect.uninterruptible(Effect.tryPromise({
    try: operation,
    catch: (cause) =>
      new RepositoryError({ reason: "Unavailable", detail: `a temporary file failed: ${describe(cause)}` })
  }))

/** The file loses its name at once, so that not even a kill leaves it behind. */
const openUnnamed = async () => {
  const path = join(tmpdir(), `datareplication-${randomToken()}`)
  const file = await open(path, "wx+", 0o600)
  await rm(path)
  return file
}

/**
 * Notes about keys, more than fit in memory. They come back in partitions that do fit, where a key's notes are
 * together and in order. A file is made only when it is needed.
 */
export class SpillFile {
  static readonly make = Effect.acquireRelease(
    Effect.sync(() => new SpillFile()),
    (spill) => Effect.promise(async () => spill.file?.close())
  )

  private readonly seed = randomInt(2 ** 31)
  private held: Array<Array<string>> = Array.from({ length: PARTITIONS }, () => [])
  private heldCharacters = 0
  private file: FileHandle | undefined
  /** For each write, where in the file each partition's piece starts, and where the last ends. */
  private readonly writes: Array<Float64Array> = []

  /** Call `writeIfFull` after a batch of these. */
  add(key: string, note: string): void {
    this.held[hashOfKey(key, this.seed) % PARTITIONS]!.push(key, note)
    this.heldCharacters += key.length + note.length + 32
  }

  readonly writeIfFull = Effect.suspend(() =>
    this.heldCharacters < BUFFER_CHARACTERS ? Effect.void : onFile(() => this.write())
  )

  /** Gives `use` each partition in turn, as a list in which each key is followed by its note. */
  eachPartition<E>(use: (keysAndNotes: ReadonlyArray<string>) => Effect.Effect<void, E>) {
    return Effect.forEach(this.held, (held, partition) => {
      if (this.file) return Effect.flatMap(onFile(() => this.read(partition)), (stored) => use(stored.concat(held)))
      return held.length === 0 ? Effect.void : use(held)
    }, { discard: true })
  }

  /** The numbers that `eachPiece` takes. */
  readonly partitions: ReadonlyArray<number> = Array.from({ length: PARTITIONS }, (_, partition) => partition)

  /** Gives `use` one partition a piece at a time, for notes that are so uneven that it may not fit in memory. */
  eachPiece<E>(partition: number, use: (keysAndNotes: ReadonlyArray<string>) => Effect.Effect<void, E>) {
    const stored = Effect.forEach(
      Arr.chunksOf(this.writes, WRITES_PER_PIECE),
      (writes) => Effect.flatMap(onFile(() => this.read(partition, writes)), use),
      { discard: true }
    )
    return Effect.zipRight(stored, Effect.suspend(() => use(this.held[partition]!)))
  }

  private async write(): Promise<void> {
    const pieces = this.held.map((texts) => Buffer.from(texts.length === 0 ? "" : texts.join(SEPARATOR) + SEPARATOR))
    const bounds = new Float64Array(PARTITIONS + 1)
    bounds[0] = this.writes.at(-1)?.[PARTITIONS] ?? 0
    for (const [index, piece] of pieces.entries()) bounds[index + 1] = bounds[index]! + piece.length
    this.file ??= await openUnnamed()
    await this.file.appendFile(Buffer.concat(pieces))
    this.writes.push(bounds)
    this.held = this.held.map(() => [])
    this.heldCharacters = 0
  }

  private async read(partition: number, writes = this.writes): Promise<Array<string>> {
    const pieces = await Promise.all(writes.map(async (bounds) => {
      const piece = Buffer.allocUnsafe(bounds[partition + 1]! - bounds[partition]!)
      const { bytesRead } = await this.file!.read(piece, 0, piece.length, bounds[partition]!)
      if (bytesRead < piece.length) throw new Error("it is shorter than what was written to it")
      return piece
    }))
    return Buffer.concat(pieces).toString().split(SEPARATOR).slice(0, -1)
  }
}
