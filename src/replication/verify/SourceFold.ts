import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { reportProgress } from "../../internal/progress.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { FeedEntity } from "../../model/Entity.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { resolveChanges, resolveRecords } from "../../records/internal/resolveRecords.js"
import type { RecordOptions } from "../../records/RecordOptions.js"
import { FIRST_GENERATION, parseMark } from "../../wire/marks.js"
import type { RecordTable } from "../sql/replicaTables.js"
import { servedEvents } from "./servedEvents.js"

/** The offset of a checkpoint. */
export const countAt = (checkpoint: Checkpoint | undefined): number =>
  checkpoint?._tag === "Offset" ? checkpoint.count : 0

/** What a checkpoint's offset counts in. Offsets can be compared only where this is equal. */
export const historyOf = (checkpoint: Checkpoint | undefined): string | undefined =>
  checkpoint?._tag === "Offset" ? `${checkpoint.feedId} ${checkpoint.generation ?? FIRST_GENERATION}` : undefined

const upTo = (entities: ReadonlyArray<FeedEntity>, offset: number) =>
  entities.filter(({ checkpoint }) => countAt(checkpoint) <= offset)

/** Gives `use` the changes from a checkpoint up to an offset. False if the source no longer has all of them. */
export const changesBetween = Effect.fnUntraced(function*<E>(
  url: string,
  checkpoint: Checkpoint,
  offset: number,
  use: (changes: ReadonlyArray<FeedEntity>) => Effect.Effect<unknown, E>
) {
  let reached = countAt(checkpoint)
  if (reached >= offset) return true
  yield* Stream.runForEachWhile(
    servedEvents(url, checkpoint),
    Effect.fnUntraced(function*(event) {
      if (event._tag !== "Changes") return false
      const changes = upTo(event.entities, offset)
      yield* use(changes)
      reached = countAt(changes.at(-1)?.checkpoint)
      return reached < offset
    })
  )
  return reached === offset
})

/** Applies changes to a table of records. */
export const applyTo = (table: RecordTable, options: RecordOptions, changes: ReadonlyArray<FeedEntity>) =>
  Effect.flatMap(resolveChanges(options, changes, table.load), table.write)

/** A source's records at one offset, in a temporary table. */
export class SourceFold {
  /** Where the records stand. */
  position: Checkpoint | undefined
  description: TableDescription | undefined

  constructor(readonly url: string, readonly records: RecordTable, private readonly options: RecordOptions) {}

  get count(): number {
    return countAt(this.position)
  }

  private apply(changes: ReadonlyArray<FeedEntity>) {
    return Effect.map(applyTo(this.records, this.options, changes), () => {
      this.position = changes.at(-1)?.checkpoint ?? this.position
    })
  }

  /** Starts again from the latest snapshot, and folds up to `offset`, or as little further as that snapshot allows. */
  load(offset: number) {
    let target = offset
    return Stream.runForEachWhile(servedEvents(this.url), (event) =>
      Effect.gen(this, function*() {
        switch (event._tag) {
          case "SnapshotStarted":
            this.description = event.table
            yield* this.records.clear
            return true
          case "Records":
            yield* this.records.write(yield* resolveRecords(this.options, event.entities))
            yield* reportProgress("records read from the source", event.entities.length)
            return true
          case "SnapshotLoaded": {
            const { checkpoint } = event
            this.position = checkpoint
            // A snapshot of the user's own tables is exact only once the feed has been replayed up to its mark.
            target = Math.max(offset, checkpoint._tag === "Offset" && parseMark(checkpoint.history)?.end || this.count)
            return this.count < target
          }
          case "Changes":
            yield* this.apply(upTo(event.entities, target))
            yield* reportProgress("records read from the source", event.entities.length)
            return this.count < target
          case "UpToDate":
            return false
        }
      }))
  }

  /** Folds further, if `offset` is further. False if the source no longer has the changes in between. */
  advance(offset: number) {
    return Effect.suspend(() =>
      this.position
        ? changesBetween(this.url, this.position, offset, (changes) => this.apply(changes))
        : Effect.succeed(false)
    )
  }
}
