import * as Effect from "effect/Effect"
import { yieldToEventLoop } from "../../internal/eventLoop.js"

const MOST_ROWS_PER_STATEMENT = 256
/** A write of fewer rows does not let the event loop turn. */
export const ROWS_BETWEEN_PAUSES = 16 * MOST_ROWS_PER_STATEMENT

/**
 * Runs a statement with a `VALUES` list over all items. Row counts are powers of two, so that a few prepared
 * statements serve every batch size.
 */
export const bulkStatement = (row: string, statement: (values: string) => string) => {
  const statements = new Map<number, string>()
  const statementFor = (rows: number) => {
    if (!statements.has(rows)) statements.set(rows, statement(Array.from({ length: rows }, () => row).join(",")))
    return statements.get(rows)!
  }
  return <Item, E>(
    items: ReadonlyArray<Item>,
    bind: (item: Item, parameters: Array<unknown>, index: number) => void,
    run: (statement: string, parameters: Array<unknown>) => Effect.Effect<unknown, E>
  ): Effect.Effect<void, E> =>
    Effect.gen(function*() {
      for (let at = 0; at < items.length;) {
        const rows = Math.min(MOST_ROWS_PER_STATEMENT, 2 ** Math.floor(Math.log2(items.length - at)))
        const parameters: Array<unknown> = []
        for (const end = at + rows; at < end; at++) bind(items[at]!, parameters, at)
        yield* run(statementFor(rows), parameters)
        if (at % ROWS_BETWEEN_PAUSES === 0) yield* yieldToEventLoop
      }
    })
}
