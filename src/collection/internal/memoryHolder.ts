import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import { copyBytes } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { RecordError } from "../../model/errors.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { distinctRuns, keyedBodies, resolveChanges } from "../../records/internal/resolveRecords.js"
import type { RecordChange } from "../CollectionTypes.js"
import type { HolderParts, RecordHolder } from "./collectionReplica.js"
import { changeOf } from "./sameValue.js"

/** A record that does not decode. Its bytes are kept, since a later patch may complete it. */
class Undecodable {
  constructor(readonly body: MemoryBody, readonly error: RecordError) {}
}

/** A decoded record, one that is not, or none. */
type Held<A> = A | Undecodable | undefined

/** Records by key. Only decoded values are kept, so that a replica costs little more than a `Map` of them. */
class Records<A> {
  readonly values = new Map<string, A>()
  readonly invalid = new Map<string, Undecodable>()

  get(key: string): Held<A> {
    return this.values.get(key) ?? this.invalid.get(key)
  }

  set(key: string, held: Held<A>): void {
    if (held instanceof Undecodable) this.invalid.set(key, held)
    else if (this.invalid.size > 0) this.invalid.delete(key)
    if (held === undefined || held instanceof Undecodable) this.values.delete(key)
    else this.values.set(key, held)
  }
}

/** Keeps a collection's records in memory. */
export const makeMemoryHolder = <A, K extends keyof A>(
  { codec, hub, onInvalid }: HolderParts<A, K>
): RecordHolder<A> => {
  let records = new Records<A>()
  /** A snapshot's records. Filling a large map in one go is much faster than doing so between other work. */
  let stagedKeys: Array<string> = []
  let stagedValues: Array<Held<A>> = []
  const clearStaged = () => [stagedKeys, stagedValues] = [[], []]
  let stored: Checkpoint | undefined
  let isServing = false
  /** What a transaction that is not whole yet has done. */
  const unfinished = new Map<string, Held<A>>()
  const current = (key: string) => unfinished.has(key) ? unfinished.get(key) : records.get(key)

  const heldOf = (body: MemoryBody, decoded: Either.Either<A, RecordError>) =>
    Either.isRight(decoded)
      ? decoded.right
      : new Undecodable(wrapBytes(copyBytes(body.pieces()), body.contentType), decoded.left)

  const decodeEach = (
    bodies: Iterable<readonly [string, MemoryBody | undefined]>,
    take: (key: string, held: Held<A>) => void
  ) => {
    const rest = bodies[Symbol.iterator]()
    const next: Effect.Effect<void> = Effect.suspend(() => {
      for (let step = rest.next(); !step.done; step = rest.next()) {
        const key = step.value[0]
        const body = step.value[1]
        const decoding = body && codec.decodeBody(key, body)
        const decoded = decoding && ParseResult.eitherOrUndefined(decoding)
        if (decoding && !decoded) {
          return Effect.zipRight(Effect.map(Effect.either(decoding), (later) => take(key, heldOf(body, later))), next)
        }
        take(key, decoded && heldOf(body!, decoded))
      }
      return Effect.void
    })
    return next
  }

  /** A patch needs the record as JSON again. Only fields that the schema ignores are missing from that. */
  const bodiesToPatch = Effect.fnUntraced(function*(keys: ReadonlyArray<string>) {
    const bodies = new Map<string, MemoryBody>()
    for (const key of new Set(keys)) {
      const held = current(key)
      if (held !== undefined) {
        bodies.set(key, held instanceof Undecodable ? held.body : (yield* codec.encode(held)).body)
      }
    }
    return bodies
  })

  // Until the first catch-up ends, a later change may still correct a record, so nothing is said about it.
  const report = (all: Iterable<Held<A>>) =>
    Effect.forEach(
      isServing ? [...all].filter((held) => held instanceof Undecodable) : [],
      ({ error }) => onInvalid(error),
      { discard: true }
    )

  const applyChanges = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) {
    const isWatched = hub.isWatched && !checkpoint.midTransaction
    const steps: Array<readonly [string, Held<A>]> = isWatched ? [...unfinished] : []
    for (const run of isWatched ? distinctRuns(changes) : [changes]) {
      yield* decodeEach(yield* resolveChanges({}, run, bodiesToPatch), (key, held) => {
        unfinished.set(key, held)
        if (isWatched) steps.push([key, held])
      })
    }
    if (checkpoint.midTransaction) return
    yield* report(unfinished.values())
    const changed: Array<RecordChange<A>> = []
    for (const [key, held] of isWatched ? steps : unfinished) {
      if (held instanceof Undecodable && held !== unfinished.get(key)) continue
      if (isWatched) {
        changed.push(...changeOf(key, records.values.get(key), held instanceof Undecodable ? undefined : held))
      }
      records.set(key, held)
    }
    unfinished.clear()
    stored = checkpoint
    hub.publish(changed)
  }, (effect) => hub.alone(effect))

  const commitSnapshot = Effect.fnUntraced(function*(checkpoint: Checkpoint) {
    const staged = new Records<A>()
    for (let index = 0; index < stagedKeys.length; index++) {
      staged.set(stagedKeys[index]!, stagedValues[index])
      if (index % 100_000 === 99_999) yield* yieldToEventLoop
    }
    yield* report(staged.invalid.values())
    const [before, after] = [records.values, staged.values]
    records = staged
    clearStaged()
    stored = checkpoint
    if (hub.isWatched) {
      hub.publish(
        [...new Set([...before.keys(), ...after.keys()])].flatMap((key) =>
          changeOf(key, before.get(key), after.get(key))
        )
      )
    }
  }, (effect) => hub.alone(effect))

  return {
    sink: {
      checkpoint: Effect.sync(() => {
        unfinished.clear()
        return Option.fromNullable(stored)
      }),
      beginSnapshot: Effect.sync(() => {
        unfinished.clear()
        clearStaged()
      }),
      addRecords: (entities) =>
        Effect.flatMap(keyedBodies({}, entities), (bodies) => decodeEach(bodies, (key, held) => {
          stagedKeys.push(key)
          stagedValues.push(held)
        })),
      commitSnapshot,
      applyChanges
    },
    isInMemory: true,
    get: (key) => Effect.sync(() => Option.fromNullable(records.values.get(key))),
    entries: Effect.sync(() => [...records.values]),
    onUpToDate: Effect.suspend(() => {
      if (isServing) return Effect.void
      isServing = true
      return report(records.invalid.values())
    })
  }
}
