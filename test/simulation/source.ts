import {
  Body,
  type Change,
  Compaction,
  ContentId,
  FeedProducer,
  SnapshotProducer,
  type Store,
  StreamClient
} from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import type { Backup, makeRestorableStore } from "./world.js"

export const URL = "http://test/a/b"
const OPTIONS = { stream: "a/b", maxPageEntities: 2, snapshotGrace: 0 }

/** A state as text. Every write uses a new value, so no mixture of two states is a third. */
export const canonical = (records: Iterable<readonly [string, string]>): string =>
  JSON.stringify([...records].toSorted(([a], [b]) => a < b ? -1 : 1))

interface Model {
  readonly table: Map<string, string>
  /** Content IDs count up with the data, so a restore gives them out again. */
  nextId: number
  hasOwnSnapshot: boolean
  isAtSnapshot: boolean
  hasUnfoldable: boolean
}

const emptyModel = (): Model => (
  { table: new Map(), nextId: 0, hasOwnSnapshot: false, isAtSnapshot: false, hasUnfoldable: false }
)
const json = (text: string) => Body.fromUtf8(text, "application/json")

/** A service that owns a table and publishes it, and all that can happen to it. */
export const makeSource = Effect.fnUntraced(
  function*(
    random: (bound: number) => number,
    disk: Effect.Effect.Success<typeof makeRestorableStore>,
    replicaCatchesUp: Effect.Effect<unknown>
  ) {
    const [feed, snapshots] = [yield* FeedProducer.make(OPTIONS), yield* SnapshotProducer.make(OPTIONS)]
    const backups: Array<readonly [Backup, Model]> = []
    const states = new Set([canonical([])])
    let model = emptyModel()
    let version = 0
    /** Counts the events after which a replica may have to load a snapshot. */
    let upheavals = 0

    const change = (key = `k${random(5)}`): Change => {
      const kind = random(5)
      const contentId = ContentId(`id-${model.nextId++}`)
      const current = model.table.get(key)
      if (kind === 0) {
        model.table.delete(key)
        return { key, contentId, operation: "DELETE", body: json("") }
      }
      const text = `{"${kind === 1 ? "patched" : "put"}":${++version}}`
      model.table.set(key, kind === 1 ? JSON.stringify({ ...JSON.parse(current ?? "{}"), ...JSON.parse(text) }) : text)
      return { key, contentId, operation: kind === 1 ? "PATCH" : "PUT", body: json(text) }
    }
    const transaction = (assign = random(3) > 0, length = 1 + random(random(8) === 0 ? 40 : 4)) =>
      Effect.suspend(() => {
        const changes = Array.from({ length }, () => change())
        model.isAtSnapshot = false
        states.add(canonical(model.table))
        if (random(4) === 0 && assign) {
          return Effect.asVoid(Effect.zipRight(feed.assignPages, StreamClient.publish(URL, changes)))
        }
        return Effect.asVoid(Effect.zipRight(feed.publishAll(changes), assign ? feed.assignPages : Effect.void))
      })

    const produce = (reset: boolean, during: Effect.Effect<unknown, unknown, StreamClient> = Effect.void) =>
      Effect.suspend(() => {
        if (!model.hasOwnSnapshot || model.isAtSnapshot && during !== Effect.void) upheavals++
        Object.assign(model, { hasOwnSnapshot: true, isAtSnapshot: true, hasUnfoldable: false })
        const rows = Effect.map(during, () => {
          const all = Array.from(model.table, ([key, text]) => ({ key, body: json(text) }))
          return random(2) === 0 ? all : all.toReversed()
        })
        return snapshots.produce(Stream.fromIterableEffect(rows), { reset })
      })
    const compact = (trim: boolean) =>
      Effect.suspend(() => {
        if (trim || model.hasUnfoldable) upheavals++
        Object.assign(model, { isAtSnapshot: true, hasUnfoldable: false })
        return Compaction.run("a/b", { ...OPTIONS, trim, skipUnfoldable: true })
      })

    /** The worst restore: it loses just what the replica has read, and the same content IDs fill the same places. */
    const failover = Effect.gen(function*() {
      const before = [disk.backup(), structuredClone(model)] as const
      const length = 1 + random(4)
      const kind = random(4)
      upheavals++
      if (kind === 0) yield* produce(false, transaction(false, length))
      else yield* transaction(true, length)
      if (kind === 1) yield* Effect.zipRight(transaction(true, 4), compact(true))
      yield* replicaCatchesUp
      upheavals++
      model = before[1]
      yield* disk.restore(before[0])
      yield* transaction(true, length)
      if (kind === 1) yield* transaction(true, 4)
      const snapshot = kind === 2 ? yield* compact(false) : undefined
      yield* transaction(true)
      if (snapshot) yield* StreamClient.retain(URL, snapshot.offset)
    })

    const actions = {
      failover,
      transaction: Effect.suspend(() => transaction()),
      routineSnapshot: produce(false),
      overlappingSnapshot: Effect.suspend(() => produce(false, transaction(false))),
      hiddenChange: Effect.suspend(() => {
        model.table.set(`hidden${random(2)}`, `${++version}`)
        states.add(canonical(model.table))
        upheavals++
        // The first snapshot, and one that replaces another at its offset, need no reset.
        return produce(model.hasOwnSnapshot && !model.isAtSnapshot)
      }),
      compaction: compact(false),
      trim: compact(true),
      unfoldable: Effect.suspend(() => {
        upheavals++
        Object.assign(model, { hasUnfoldable: true, isAtSnapshot: false })
        const cover: Effect.Effect<unknown, unknown, Store | StreamClient> = random(2) === 0
          ? produce(false)
          : compact(false)
        return Effect.zipRight(feed.publish({ body: json("0") }), cover)
      }),
      backup: Effect.sync(() => backups.push([disk.backup(), structuredClone(model)])),
      restore: Effect.suspend(() => {
        const chosen = backups[backups.length - 1 - random(Math.min(2, backups.length))]
        if (!chosen) return Effect.void
        upheavals++
        model = structuredClone(chosen[1])
        return disk.store.coordinator.exclusive([])(disk.restore(chosen[0])).pipe(
          // Writers are often back before any reader has looked.
          Effect.zipRight(
            Effect.repeatN(Effect.suspend(() => transaction(false)), random(3)).pipe(Effect.when(() => random(4) > 0))
          ),
          Effect.zipRight(feed.assignPages)
        )
      }),
      deleteAndCreate: Effect.suspend(() => {
        upheavals++
        model = emptyModel()
        return Effect.zipRight(StreamClient.delete(URL), FeedProducer.make(OPTIONS))
      })
    }
    const weights: Record<keyof typeof actions, number> = {
      transaction: 10,
      routineSnapshot: 2,
      overlappingSnapshot: 2,
      hiddenChange: 2,
      compaction: 1,
      trim: 2,
      unfoldable: 1,
      backup: 4,
      restore: 4,
      failover: 3,
      deleteAndCreate: 1
    }
    // Each seed leaves some kinds of event out, so that a reload for one reason does not always hide a missed other.
    const deck = Object.entries(weights).filter(([name]) => /transaction|backup/.test(name) || random(2) === 0)
      .flatMap(([name, weight]) => Array.from({ length: weight }, () => name as keyof typeof actions))
    const log: Array<string> = []

    return {
      log,
      act: Effect.suspend(
        (): Effect.Effect<unknown, unknown, Store | StreamClient> => {
          const name = deck[random(deck.length)]!
          log.push(name)
          return actions[name]
        }
      ),
      showAll: feed.assignPages,
      state: () => canonical(model.table),
      hasHad: (state: string) => states.has(state),
      upheavals: () => upheavals
    }
  }
)
