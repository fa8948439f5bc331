// The collections' follower and their holder in memory, behind promises. One fiber owns the follower, and the replica is:
//
//   Opening    Until the first catch-up. `opened` settles when this ends.
//   Following  Reads are served, and each commit goes to the readers of `changes()`.
//   Ended      The stream is closed and wholly copied. Reads are still served.
//   Failed     Reads throw the error.
//   Closed     By `close` or the signal, from any other state. Reads throw.
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Fiber from "effect/Fiber"
import type { CollectionError } from "../../collection/CollectionTypes.js"
import { startFollower } from "../../collection/internal/follower.js"
import { makeMemoryHolder, type MemoryHolder } from "../../collection/internal/memoryHolder.js"
import { BEHIND_POLL_MILLIS, makeBehindWait } from "../../consumer/behindWait.js"
import { describe, quoted } from "../../internal/safeText.js"
import { streamNameOf } from "../../replication/run/replicaSource.js"
import type { Abortable } from "../ConnectionTypes.js"
import type { ReplicaOptions, ReplicaStatus, Table, TableChoice } from "../ReplicaTypes.js"
import { CapturedColumns, viewNotingColumns } from "./CapturedColumns.js"
import { ChangeReader } from "./ChangeReader.js"
import { type ChosenTable, withKindCheck } from "./chosenTables.js"
import { findRecord } from "./keys.js"
import { invalidInput, thrownFor } from "./plainErrors.js"
import { clientOptionsOf, runToPromise, warn, withRuntime } from "./plainRuntime.js"
import { type Row, rowCodec } from "./rowCodec.js"

type State =
  | { readonly _tag: "Opening" | "Ended" }
  | { readonly _tag: "Following"; readonly awaitFresh: Effect.Effect<void, CollectionError> }
  | { readonly _tag: "Failed" | "Closed"; readonly error: unknown }

/** A replica from its opening to its end. */
export class RunningReplica {
  status: ReplicaStatus = { state: "loading", lagSeconds: 0 }
  readonly opened: Promise<void>
  private state: State = { _tag: "Opening" }
  private readonly stream: string
  private readonly holder: MemoryHolder<Row>
  private readonly fiber: Fiber.RuntimeFiber<void, CollectionError>
  private readonly readers = new Set<ChangeReader>()
  private readonly columns: ReadonlyArray<CapturedColumns>
  private readonly onAbort = () => this.close()

  constructor(
    url: string,
    private readonly tables: ReadonlyArray<ChosenTable>,
    private readonly options: ReplicaOptions & TableChoice
  ) {
    const { signal, waitForSource = false } = options
    signal?.throwIfAborted()
    const clientOptions = clientOptionsOf(options)
    this.stream = streamNameOf(url)
    this.columns = tables.map(() => new CapturedColumns())
    this.holder = this.makeHolder()
    const starting = startFollower({
      url,
      stream: this.stream,
      holder: this.holder,
      translate: (error) => error,
      // A holder in memory is never damaged, so its follower is never restarted.
      betweenCommits: (effect) => effect,
      waitsForSource: waitForSource,
      onStatus: (status) => Effect.sync(() => {
        if (this.state._tag === "Opening" || this.state._tag === "Following") this.report(status)
      })
    }, clientOptions)
    const following = waitForSource ? starting : Effect.raceFirst(starting, this.failIfStaysBehind(url))

    let resolveOpened: () => void
    this.fiber = Effect.runFork(withRuntime(Effect.scoped(Effect.flatMap(following, ({ awaitFresh, ended }) => {
      if (this.state._tag === "Opening") this.state = { _tag: "Following", awaitFresh: withRuntime(awaitFresh) }
      resolveOpened()
      return Deferred.await(ended)
    }))))
    this.opened = new Promise((resolve, reject) => {
      resolveOpened = resolve
      this.fiber.addObserver((exit) => {
        this.finish(exit)
        if ("error" in this.state) reject(signal?.aborted ? signal.reason : this.state.error)
      })
    })
    if (this.state._tag === "Opening") signal?.addEventListener("abort", this.onAbort)
    if (signal?.aborted) this.onAbort()
  }

  /** The reads of one table. */
  table(place: number): Table<unknown> {
    const shown = () => {
      this.throwIfStopped()
      return this.holder.records[place]!.shown()
    }
    return {
      get: (key) => findRecord(shown(), key, this.columns[place]!.key)?.value,
      values: () => Array.from(shown().values.values(), ({ value }) => value),
      entries: () => Array.from(shown().values, ([key, { value }]) => [key, value])
    }
  }

  readonly changes = ({ signal }: Abortable = {}): ChangeReader => {
    const stop = () => reader.stop()
    const reader = new ChangeReader(this.options.tables && this.tables.map(({ name }) => name), () => {
      this.readers.delete(reader)
      signal?.removeEventListener("abort", stop)
    })
    this.readers.add(reader)
    signal?.addEventListener("abort", stop)
    if (this.state._tag === "Failed") reader.end({ _tag: "Failed", error: this.state.error })
    else if (this.state._tag !== "Following" || signal?.aborted) stop()
    return reader
  }

  readonly awaitFresh = async ({ signal }: Abortable = {}): Promise<void> => {
    try {
      if (this.state._tag === "Following") await runToPromise(this.state.awaitFresh, signal)
    } finally {
      // This takes the place of the interruption that a call gets if the replica is closed meanwhile.
      this.throwIfStopped()
    }
  }

  async close(): Promise<void> {
    if (this.state._tag !== "Closed") {
      this.state = { _tag: "Closed", error: invalidInput(`the replica of ${quoted(this.stream)} is closed`) }
      this.options.signal?.removeEventListener("abort", this.onAbort)
      for (const reader of this.readers) reader.end({ _tag: "Done" })
      this.report({ state: "closed", lagSeconds: this.status.lagSeconds })
    }
    await Effect.runPromise(Fiber.interrupt(this.fiber))
  }

  private throwIfStopped(): void {
    if ("error" in this.state) throw this.state.error
  }

  /** A follower waits without end for a stream that is behind its table. */
  private failIfStaysBehind(url: string): Effect.Effect<never, CollectionError> {
    const waitWhileBehind = makeBehindWait(url, { follows: false })
    return Effect.forever(Effect.suspend(() => {
      const { behind } = this.status
      return behind === undefined ? Effect.sleep(BEHIND_POLL_MILLIS) : waitWhileBehind(behind)
    }))
  }

  private makeHolder(): MemoryHolder<Row> {
    const { columns, stream, tables } = this
    const view = viewNotingColumns(stream, tables, columns)
    // `changes()` may be called while a commit is being decoded, so from the catch-up on each one works out its changes.
    let hasCaughtUp = false
    const holder = makeMemoryHolder({
      members: tables.map((table, place) => ({
        codec: rowCodec(stream, table, columns[place]!),
        onInvalid: Effect.fail
      })),
      view: withKindCheck(view, tables[0]!.name !== undefined),
      hubs: {
        alone: (commit) => commit,
        isWatched: () => hasCaughtUp,
        publish: (changes, isReload) => this.readers.forEach((reader) => reader.add(changes, isReload))
      }
    })
    const noteCaughtUp = Effect.sync(() => {
      hasCaughtUp = true
    })
    return { ...holder, onUpToDate: Effect.zipRight(holder.onUpToDate ?? Effect.void, noteCaughtUp) }
  }

  private finish(exit: Exit.Exit<void, CollectionError>): void {
    if (this.state._tag === "Closed") return
    if (Exit.isSuccess(exit)) {
      this.state = { _tag: "Ended" }
      for (const reader of this.readers) reader.end({ _tag: "Done" })
      return this.report({ state: "ended", lagSeconds: 0 })
    }
    const error = thrownFor(exit.cause)
    const problem = error instanceof Error ? error.message : describe(error)
    const isUnheard = this.state._tag === "Following" && this.readers.size === 0 && !this.options.onStatus
    if (isUnheard) warn(`The replica of ${quoted(this.stream)} has stopped: ${problem}`)
    this.state = { _tag: "Failed", error }
    this.options.signal?.removeEventListener("abort", this.onAbort)
    for (const reader of this.readers) reader.end({ _tag: "Failed", error })
    this.report({ state: "failed", lagSeconds: this.status.lagSeconds, problem })
  }

  private report(status: ReplicaStatus): void {
    this.status = status
    const { onStatus } = this.options
    // Outside the follower's fiber, so that the handler may throw or close the replica.
    if (onStatus) Promise.resolve(status).then(onStatus).catch((error) => warn("`onStatus` has thrown:", error))
  }
}
