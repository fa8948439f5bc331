import * as Option from "effect/Option"
import { Backlog } from "../../collection/internal/ChangeHub.js"
import type { ChangesOfEach } from "../../collection/internal/ChangeHubs.js"
import type { Changes, RecordChange } from "../ReplicaTypes.js"
import type { Row } from "./rowCodec.js"

type Item = Changes<RecordChange<unknown>>

/** How a reader ends once it has delivered what it has. */
export type Ending = { readonly _tag: "Done" } | { readonly _tag: "Failed"; readonly error: unknown }

/** One call of `changes()`. It is not a generator, whose `return` would wait for the next change. */
export class ChangeReader implements AsyncIterableIterator<Item> {
  /** Its keys start with the table's place and a slash, since two tables may have the same key. */
  readonly #backlog = new Backlog<Row>()
  readonly #tableNames: ReadonlyArray<string | undefined> | undefined
  readonly #release: () => void
  #hasReload = false
  #ending: Ending | undefined
  #waiting: Array<() => void> = []

  /** With `tableNames`, each change names its table. `release` is called when no more changes are wanted. */
  constructor(tableNames: ReadonlyArray<string | undefined> | undefined, release: () => void) {
    this.#tableNames = tableNames
    this.#release = release
  }

  /** Takes one commit. */
  add(changes: ChangesOfEach<Row>, isReload: boolean): void {
    const placed = changes.flatMap((batch, place) => batch.map((each) => ({ ...each, key: `${place}/${each.key}` })))
    if (placed.length > 0) this.#backlog.add(placed)
    this.#hasReload ||= isReload
    this.#wake()
  }

  /** Ends after the changes that are waiting. */
  end(ending: Ending): void {
    this.#ending = ending
    this.#release()
    this.#wake()
  }

  /** Ends at once. */
  stop(): void {
    this.#take()
    this.end({ _tag: "Done" })
  }

  async next(): Promise<IteratorResult<Item, undefined>> {
    while (true) {
      const value = this.#take()
      if (value.length > 0 || value.isReload) return { done: false, value }
      const ending = this.#ending
      if (ending) {
        this.#ending = { _tag: "Done" }
        if (ending._tag === "Failed") throw ending.error
        return { done: true, value: undefined }
      }
      await new Promise<void>((resolve) => this.#waiting.push(resolve))
    }
  }

  async return(): Promise<IteratorResult<Item, undefined>> {
    this.stop()
    return { done: true, value: undefined }
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  #wake(): void {
    for (const resolve of this.#waiting.splice(0)) resolve()
  }

  /** All that is waiting, as one item, so that it leads to just what `get` and `values` show now. */
  #take(): Item {
    const changes = this.#backlog.take().flat().map(({ after, before, key }) => {
      const slash = key.indexOf("/")
      return {
        ...this.#tableNames && { table: this.#tableNames[Number(key.slice(0, slash))] },
        key: key.slice(slash + 1),
        before: Option.getOrUndefined(before)?.value,
        after: Option.getOrUndefined(after)?.value
      }
    })
    const item = Object.assign(changes, { isReload: this.#hasReload })
    this.#hasReload = false
    // Hidden, so that the item prints and compares as the array that it is.
    return Object.defineProperty(item, "isReload", { enumerable: false })
  }
}
