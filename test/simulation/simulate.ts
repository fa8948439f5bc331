import * as HttpClient from "@effect/platform/HttpClient"
import { Body, type Checkpoint, ReplicaSink, Replicator, StreamClient } from "effect-datareplication"
import { layerInProcess } from "effect-datareplication/testing"
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Schedule from "effect/Schedule"
import { yieldToEventLoop } from "../../src/internal/eventLoop.js"
import { parseMark } from "../../src/wire/marks.js"
import { seededRandom } from "../support/data.js"
import { canonical, makeSource, URL } from "./source.js"
import { behindCdn, makeRestorableStore, makeVirtualClock } from "./world.js"

const STEPS = 16
/** Turns of the event loop within which a follower has to catch up. The clock moves less than one long poll meanwhile. */
const PATIENCE = 8000

/** Until the feed has been replayed up to its mark, a snapshot of the user's own table may hold later changes. */
const exactFrom = (snapshot: Checkpoint) => snapshot._tag === "Offset" ? parseMark(snapshot.history)?.end ?? 0 : 0

const run = Effect.fnUntraced(function*(
  seed: number,
  disk: Effect.Effect.Success<typeof makeRestorableStore>,
  advance: (millis: number) => void
) {
  const random = seededRandom(seed)
  const source = yield* makeSource(random, disk, Effect.suspend(() => catchUp))
  const problems: Array<string> = []
  const note = (problem: string) => {
    problems.push(`${problem}, after ${source.log.join(" ")}`)
  }
  let isStormy = true
  let headerFaults = 0
  let commits = 0
  const oneIn = (odds: number) => isStormy && random(odds) === 0
  const ticks = (most: number) => Effect.suspend(() => Effect.repeatN(yieldToEventLoop, random(most)))
  const network = behindCdn(yield* HttpClient.HttpClient, {
    oneIn,
    random,
    pause: Effect.when(ticks(4), () => isStormy),
    onHeaderFault: () => headerFaults++
  })

  const memory = yield* ReplicaSink.memory()
  const held = () =>
    canonical(Array.from(Effect.runSync(memory.records), ([key, body]) => [key, Effect.runSync(Body.toUtf8(body))]))
  let overlapEnd = 0
  let position = 0
  const committed = (checkpoint: Checkpoint) => {
    commits++
    position = checkpoint._tag === "Offset" ? checkpoint.count : 0
    if (position >= overlapEnd && !source.hasHad(held())) note(`the source never had ${held()}`)
  }
  /** The causes of a reload that had occurred when the replica was last seen to be right. */
  let explained = -1
  const causes = () => source.upheavals() + headerFaults
  const sink: ReplicaSink<unknown> = {
    ...memory,
    beginSnapshot: Effect.tap(memory.beginSnapshot, () => causes() === explained && note("a needless reload")),
    commitSnapshot: (checkpoint) =>
      Effect.uninterruptible(Effect.map(memory.commitSnapshot(checkpoint), () => {
        overlapEnd = exactFrom(checkpoint)
        committed(checkpoint)
      })),
    applyChanges: (changes, checkpoint) =>
      Effect.uninterruptible(Effect.map(memory.applyChanges(changes, checkpoint), () => {
        const first = changes[0]!.checkpoint
        if (first._tag === "Offset" && first.count !== position + 1) note(`entity ${first.count} follows ${position}`)
        committed(checkpoint)
      }))
  }
  const replicator = yield* Layer.build(
    Layer.provide(
      Replicator.layer({ retry: Schedule.recurs(random(3)) }),
      Layer.succeed(HttpClient.HttpClient, network)
    )
  )
  const replicate = (follow: boolean) => Effect.provide(Replicator.run(URL, sink, { follow }), replicator)

  const runs: Array<Fiber.RuntimeFiber<void, unknown>> = []
  let follower: Fiber.RuntimeFiber<void, unknown> | undefined
  const isFollowing = () => follower?.unsafePoll() === null

  const catchUp: Effect.Effect<unknown> = Effect.gen(function*() {
    isStormy = false
    if (isFollowing() && random(2) === 0) yield* Effect.repeatN(yieldToEventLoop, 60)
    else {
      follower = undefined
      yield* Effect.ignore(replicate(false))
    }
    isStormy = true
  })

  /** In calm weather, the replica must come to equal its source: by following if it is, or else in one run. */
  const settle = Effect.gen(function*() {
    isStormy = false
    yield* source.showAll
    for (let tick = 0; isFollowing() && held() !== source.state(); tick++) {
      if (tick === PATIENCE) return note(`a follower stays at ${held()}`)
      if (tick % 500 === 20) advance(1000)
      yield* yieldToEventLoop
    }
    if (!isFollowing() || random(2) === 0) {
      follower = undefined
      yield* Effect.catchAll(replicate(false), (error) => Effect.sync(() => note(`a run failed with ${error}`)))
      if (held() !== source.state()) note(`a run ended with ${held()}, not ${source.state()}`)
      explained = causes()
    }
    isStormy = true
  })

  for (let step = 0; step < STEPS && problems.length === 0; step++) {
    advance(10)
    yield* source.act
    advance(10)
    const kind = random(8)
    if (kind < 2) yield* settle
    else if (kind === 2) yield* Fiber.interruptAll(runs.splice(0))
    else if (kind < 6 && !(isFollowing() && kind > 3)) {
      runs.push(yield* Effect.fork(replicate(kind > 3)))
      follower = kind > 3 ? runs.at(-1) : undefined
    }
    yield* ticks(40)
  }
  yield* settle
  yield* Fiber.interruptAll(runs)
  return { problems, commits }
})

/**
 * One seeded life of a source and its replica. After every commit the replica must hold a state that the source had at
 * the end of a transaction, and whenever the faults stop it must come to equal the source.
 */
export const simulate = (seed: number) =>
  Effect.flatMap(makeRestorableStore, (disk) => {
    const { advance, clock } = makeVirtualClock()
    return run(seed, disk, advance).pipe(
      Effect.scoped,
      Effect.provide(
        Layer.provideMerge(StreamClient.layer(), layerInProcess({ maxPageEntities: 2, cacheLive: seed % 2 === 1 }))
      ),
      Effect.provide(disk.context),
      Effect.withClock(clock),
      Effect.withTracerEnabled(false),
      Logger.withMinimumLogLevel(LogLevel.None)
    )
  })
