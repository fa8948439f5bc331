// A captured stream's tables, for the page at the root. Rows are counted in the stream's own latest snapshot. That costs
// the user's tables nothing, leaves out what the capture leaves out, and tells a tenant nothing of the others.

import * as Effect from "effect/Effect"
import { decodeRange, encodeUtf8 } from "../../internal/bytes.js"
import { yieldToEventLoop } from "../../internal/eventLoop.js"
import { sourceFigures } from "../../log/read/summary.js"
import { readPart } from "../../log/snapshots/snapshotPages.js"
import { parseStored } from "../../log/snapshots/spillPartitions.js"
import type { TableDescription } from "../../model/TableDescription.js"
import type { SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { snapshotHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { splitTableKey } from "../../wire/tableKeys.js"
import { badRequest, Refusal } from "../exchange/Answer.js"
import { type Handler, type Server, streamToDescribe } from "../exchange/Exchange.js"
import { jsonAnswer } from "./listingRoutes.js"

const PAGES_PER_REQUEST = 8
/** What the rows of a stream of one table are counted under. */
const ONLY_TABLE = ""

const add = (counts: Map<string, number>, table: string, rows: number) =>
  counts.set(table, (counts.get(table) ?? 0) + rows)

/** A page never changes, so its counts are cached. */
const countPage = ({ cache, store }: Server, stream: StreamRecord, snapshot: SnapshotRecord, page: number) => {
  const render = Effect.fnUntraced(function*() {
    const bytes = yield* readPart(store, stream, snapshot.id, page)
    const counts = new Map<string, number>()
    for (const { header } of yield* parseStored(bytes, snapshot.boundary!, snapshotHeaderDecoder())) {
      const named = snapshot.describesTables ? splitTableKey(header.key ?? "") : undefined
      if (named?._tag !== "Description") add(counts, named?.table ?? ONLY_TABLE, 1)
    }
    yield* yieldToEventLoop
    return encodeUtf8(JSON.stringify([...counts]))
  })
  return Effect.map(
    cache(`rows ${snapshot.id} ${page}`, render),
    (bytes): ReadonlyArray<readonly [string, number]> => JSON.parse(decodeRange(bytes))
  )
}

/** `GET S/tables`. With `from`, it also counts the rows in some of the snapshot's pages, and says where to go on. */
export const getTables: Handler = Effect.fnUntraced(function*(exchange) {
  const { query, server } = exchange
  const stream = yield* streamToDescribe(exchange)
  const from = query.get("from")
  if (from !== null && !/^\d{1,9}$/.test(from)) return yield* badRequest("from is 0, or the next of an earlier answer")
  const source = yield* sourceFigures(server.store, stream)
  if (!source) return yield* new Refusal({ status: 404, detail: "the stream has no captured tables" })

  const { snapshot } = stream
  const counts = new Map<string, number>()
  const isCounted = from !== null && snapshot?.boundary !== undefined
  const end = isCounted ? Math.min(Number(from) + PAGES_PER_REQUEST, snapshot.parts) : 0
  if (isCounted) {
    for (let page = Number(from); page < end; page++) {
      for (const [table, rows] of yield* countPage(server, stream, snapshot, page)) add(counts, table, rows)
    }
  }
  const shown = (name: string, { columns, key }: TableDescription, countedAs = name) => ({
    name,
    key,
    columns: columns.map((column) => ({ name: column.name, type: column.type, isArray: column.isArray })),
    rows: isCounted ? counts.get(countedAs) ?? 0 : undefined
  })
  return jsonAnswer(JSON.stringify({
    tables: snapshot?.table
      ? [shown(source.table, snapshot.table, ONLY_TABLE)]
      : source.tables.map((table) => shown(table.name, table)),
    snapshot: snapshot?.id,
    next: isCounted && end < snapshot.parts ? end : undefined
  }))
})
