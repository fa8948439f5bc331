import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as ParseResult from "effect/ParseResult"
import { copyBytes } from "../../internal/bytes.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { InvalidInput, RecordError } from "../../model/errors.js"
import { type MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { distinctRuns, resolveChanges } from "../../records/internal/resolveRecords.js"
import { MemoryReplica, type Write } from "../../replication/run/MemoryReplica.js"
import type { RecordChange } from "../CollectionTypes.js"
import type { MemoryMember } from "./holders.js"
import { changeOf, differences } from "./sameValue.js"

/** A record that does not decode, or that has the wrong key. Its bytes are kept, since a later patch may complete it. */
class Undecodable {
  constructor(readonly body: MemoryBody, readonly error: RecordError | InvalidInput) {}
}

/** A record as it is kept: decoded, if it can be. */
type Held<A> = A | Undecodable

/** What readers see of one collection, until the next commit. */
export interface ShownRecords<A> {
  readonly values: ReadonlyMap<string, A>
  readonly find: (spelling: string) => A | undefined
}

/** Records by key. Only decoded values are kept, so that a replica costs little more than a `Map` of them. */
class Records<A> {
  readonly values = new Map<string, A>()
  readonly invalid = new Map<string, Undecodable>()
  /** The stream's keys that the schema spells in another way, by that spelling. The first lookup that misses makes it. */
  private respelt: Map<string, Set<string>> | undefined

  constructor(private readonly storedKeyOf: (key: string) => string) {}

  private noteSpelling(key: string): void {
    if (!this.respelt) return
    const spelling = this.storedKeyOf(key)
    if (spelling !== key) this.respelt.set(spelling, (this.respelt.get(spelling) ?? new Set<string>()).add(key))
  }

  private forgetSpelling(key: string): void {
    if (!this.respelt?.size) return
    const spelling = this.storedKeyOf(key)
    const keys = this.respelt.get(spelling)
    keys?.delete(key)
    if (keys?.size === 0) this.respelt.delete(spelling)
  }

  /** The value whose key the schema spells like this. */
  find(spelling: string): A | undefined {
    const value = this.values.get(spelling)
    if (value !== undefined) return value
    if (!this.respelt) {
      this.respelt = new Map()
      for (const key of this.values.keys()) this.noteSpelling(key)
    }
    const key = [...this.respelt.get(spelling) ?? []].find((each) => this.values.has(each))
    return key === undefined ? undefined : this.values.get(key)
  }

  get(key: string): Held<A> | undefined {
    return this.values.get(key) ?? this.invalid.get(key)
  }

  set(key: string, held: Held<A>): void {
    if (held instanceof Undecodable) {
      this.invalid.set(key, held)
      this.values.delete(key)
    } else {
      if (this.invalid.size > 0) this.invalid.delete(key)
      if (this.respelt && !this.values.has(key)) this.noteSpelling(key)
      this.values.set(key, held)
    }
  }

  delete(key: string): void {
    this.forgetSpelling(key)
    this.invalid.delete(key)
    this.values.delete(key)
  }
}

const heldOf = <A>(body: MemoryBody, decoded: Either.Either<A, RecordError | InvalidInput>): Held<A> =>
  Either.isRight(decoded)
    ? decoded.right
    : new Undecodable(wrapBytes(copyBytes(body.pieces()), body.contentType), decoded.left)

/** One collection's records in memory. Each `prepare…` gives a function that shows its work, and says what has changed. */
export const makeMemoryTable = <A>({ codec, onInvalid }: MemoryMember<A>, isWatched: () => boolean) => {
  const replica = new MemoryReplica<Held<A>, Records<A>>(() => new Records(codec.storedKeyOf))
  const { unfinished } = replica

  /** Decodes in a plain loop, and leaves it only for a record whose schema has to run an effect. */
  const decodeEach = (
    bodies: Iterable<readonly [string, MemoryBody | undefined]>,
    take: (key: string, held: Held<A> | undefined) => void
  ) => {
    const rest = bodies[Symbol.iterator]()
    const decodeRest: Effect.Effect<void> = Effect.suspend(() => {
      for (let step = rest.next(); !step.done; step = rest.next()) {
        const key = step.value[0]
        const body = step.value[1]
        if (body === undefined) {
          take(key, undefined)
          continue
        }
        const decoding = codec.decodeBody(key, body)
        const decoded = ParseResult.eitherOrUndefined(decoding)
        if (decoded === undefined) {
          const takeLater = Effect.map(Effect.either(decoding), (later) => take(key, heldOf(body, later)))
          return Effect.zipRight(takeLater, decodeRest)
        }
        take(key, heldOf(body, decoded))
      }
      return Effect.void
    })
    return decodeRest
  }

  /** A patch needs the record as JSON again. Only fields that the schema ignores are missing from that. */
  const bodiesToPatch = Effect.fnUntraced(function*(
    keys: ReadonlyArray<string>,
    heldUnder: (key: string) => Held<A> | undefined
  ) {
    const bodies = new Map<string, MemoryBody>()
    for (const key of new Set(keys)) {
      const held = heldUnder(key)
      if (held === undefined) continue
      const { body } = held instanceof Undecodable ? held : yield* codec.encode(held)
      bodies.set(key, body)
    }
    return bodies
  })

  const reportInvalid = (records: Iterable<Held<A> | undefined>) => {
    const invalid = [...records].filter((held) => held instanceof Undecodable)
    // A wrong key, or the wrong kind of stream, is also why the other records do not decode.
    const cause = invalid.find(({ error }) => error._tag === "InvalidInput")
    return Effect.forEach(
      cause ? [cause] : invalid,
      ({ error }: Undecodable): Effect.Effect<unknown, RecordError | InvalidInput> =>
        error._tag === "RecordError" ? onInvalid(error) : error,
      { discard: true }
    )
  }

  /** Commits a transaction, and gives each value that a record took in it. */
  const commitAndTrace = (writes: ReadonlyArray<Write<Held<A>>>, checkpoint: Checkpoint) => {
    // A record that failed to decode and was then written again must not seem to have been deleted in between.
    const shown = writes.filter(([key, held]) => !(held instanceof Undecodable) || held === unfinished.get(key))
    const changed: Array<RecordChange<A>> = []
    replica.commitTransaction(shown, checkpoint, (key, held) => {
      const after = held instanceof Undecodable ? undefined : held
      changed.push(...changeOf(key, replica.records.values.get(key), after))
    })
    return changed
  }

  const prepareChanges = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>, checkpoint: Checkpoint) {
    // Without a subscriber, only the last value of each record is worked out.
    const wantsEveryValue = isWatched() && !checkpoint.midTransaction
    const writes: Array<Write<Held<A>>> = wantsEveryValue ? [...unfinished] : []
    const runs = wantsEveryValue ? distinctRuns(changes) : [changes]
    for (const run of runs) {
      const bodies = yield* resolveChanges({}, run, (keys) => bodiesToPatch(keys, (key) => replica.latest(key)))
      yield* decodeEach(bodies, (key, held) => {
        unfinished.set(key, held)
        if (wantsEveryValue) writes.push([key, held])
      })
    }
    return (): ReadonlyArray<RecordChange<A>> => {
      if (wantsEveryValue) return commitAndTrace(writes, checkpoint)
      replica.commitTransaction(unfinished, checkpoint)
      return []
    }
  })

  const foldIntoSnapshot = Effect.fnUntraced(function*(changes: ReadonlyArray<FeedEntity>) {
    const staged = yield* replica.collectStaged
    const bodies = yield* resolveChanges({}, changes, (keys) => bodiesToPatch(keys, (key) => staged.get(key)))
    yield* decodeEach(bodies, (key, held) => held === undefined ? staged.delete(key) : staged.set(key, held))
  })

  const prepareSnapshot = (checkpoint: Checkpoint) =>
    Effect.map(replica.collectStaged, (staged) => ({
      report: reportInvalid(staged.invalid.values()),
      commit: () => {
        const before = replica.records.values
        replica.commitSnapshot(staged, checkpoint)
        return isWatched() ? differences(before, staged.values) : []
      }
    }))

  const stageOne = (key: string, held: Held<A> | undefined) => {
    if (held !== undefined) replica.stage(key, held)
  }

  return {
    replica,
    stage: (bodies: Iterable<readonly [string, MemoryBody]>) => decodeEach(bodies, stageOne),
    foldIntoSnapshot,
    prepareSnapshot,
    prepareChanges,
    /** Only a record's last value in a transaction counts, since the earlier ones may be in its table's old form. */
    reportUnfinished: Effect.suspend(() => reportInvalid(unfinished.values())),
    reportShown: Effect.suspend(() => reportInvalid(replica.records.invalid.values())),
    shown: (): ShownRecords<A> => replica.records,
    get: (key: string) => Effect.sync(() => Option.fromNullable(replica.records.find(key))),
    entries: Effect.sync(() => [...replica.records.values])
  }
}
