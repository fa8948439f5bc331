import * as Effect from "effect/Effect"
import type { Emit } from "../../internal/batchStream.js"
import type { Entity, FeedEntity } from "../../model/Entity.js"
import { parseMark } from "../../wire/marks.js"

// A sink commits once per batch, so batches are made large while there is a backlog.
const BATCH_ENTITIES = 5000
const BATCH_BYTES = 2 * 1024 * 1024
/** A transaction of more than this many batches is handed over in parts. */
const BATCHES_HELD = 4

const bytesOf = (entities: ReadonlyArray<Entity<unknown>>) =>
  entities.reduce((sum, { body }) => sum + body.contentLength, 0)

/** Entities that wait to be emitted. */
class Held<A extends Entity<unknown>> {
  private entities: Array<A> = []
  private bytes = 0

  get length(): number {
    return this.entities.length
  }

  /** How many full batches they would make. */
  get batches(): number {
    return Math.max(this.entities.length / BATCH_ENTITIES, this.bytes / BATCH_BYTES)
  }

  add(entities: ReadonlyArray<A>): void {
    for (const entity of entities) this.entities.push(entity)
    this.bytes += bytesOf(entities)
  }

  take(count: number): ReadonlyArray<A> {
    const taken = this.entities
    this.entities = taken.splice(count)
    this.bytes = bytesOf(this.entities)
    return taken
  }
}

/** Gathers a snapshot's records into batches. With `isAtOnce` it passes them on as they arrive. */
export const batchRecords = <A extends Entity<unknown>>(emit: Emit<A>, isAtOnce: boolean) => {
  const held = new Held<A>()
  const flush = Effect.suspend(() => held.length > 0 ? emit(held.take(held.length)) : Effect.void)
  const add: Emit<A> = (entities) =>
    Effect.suspend(() => {
      held.add(entities)
      return isAtOnce || held.batches >= 1 ? flush : Effect.void
    })
  return { add, flush }
}

/**
 * How many of a page's entities lie before its last cut, which is a place between two transactions. A feed that names
 * no cuts can be cut anywhere.
 */
const beforeCut = (entities: ReadonlyArray<FeedEntity>): number => {
  const last = entities.at(-1)?.checkpoint
  const mark = last?._tag === "Offset" && parseMark(last.history)
  if (!mark) return entities.length
  return mark.cut > last.count ? 0 : entities.length - (last.count - mark.cut)
}

/** Gathers a feed's entities into batches that end between transactions. Parts of a very large one are marked as such. */
export const batchChanges = (
  emit: (entities: ReadonlyArray<FeedEntity>, isMidTransaction: boolean) => Effect.Effect<void>
) => {
  const held = new Held<FeedEntity>()
  /** How many of the held entities belong to transactions that have arrived whole. */
  let whole = 0
  let isMidTransaction = false
  const emitWhole = Effect.suspend(() => {
    const count = whole
    whole = 0
    if (count > 0) isMidTransaction = false
    return count > 0 ? emit(held.take(count), false) : Effect.void
  })
  const add: Emit<FeedEntity> = (entities) =>
    Effect.suspend(() => {
      const cut = beforeCut(entities)
      if (cut > 0) whole = held.length + cut
      held.add(entities)
      if (whole > 0) return held.batches >= 1 ? emitWhole : Effect.void
      // Once a transaction is in parts, large ones gain nothing, and their entities are expensive to collect.
      const isTooLargeToHold = held.batches >= (isMidTransaction ? 1 : BATCHES_HELD) && held.length > 1
      if (!isTooLargeToHold) return Effect.void
      isMidTransaction = true
      // One entity stays behind, so that there is a batch to end the transaction with.
      return emit(held.take(held.length - 1), true)
    })
  /** The head of a feed is always between transactions. */
  const emitAll = Effect.suspend(() => {
    whole = held.length
    return emitWhole
  })
  return { add, emitWhole, emitAll }
}
