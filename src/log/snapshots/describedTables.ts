import * as Effect from "effect/Effect"
import { decodeRange } from "../../internal/bytes.js"
import type { Repositories } from "../../storage/internal/storeServices.js"
import type { SnapshotRecord, StreamRecord } from "../../storage/storedRecords.js"
import { snapshotHeaderDecoder } from "../../wire/entities/entityHeaders.js"
import { isDescriptionKey } from "../../wire/tableKeys.js"
import { readPart } from "./snapshotPages.js"
import { parseStored } from "./spillPartitions.js"

/**
 * The records in which a snapshot of many tables describes them. They are kept in its first page, because its own record
 * is saved again with every commit.
 */
export const descriptionItems = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, snapshot: SnapshotRecord) {
    if (!snapshot.describesTables || snapshot.parts === 0) return []
    const page = yield* readPart(store, stream, snapshot.id, 0)
    const records = yield* parseStored(page, snapshot.boundary!, snapshotHeaderDecoder())
    return records.filter(({ header }) => isDescriptionKey(header.key))
  }
)

/** The JSON of each table that a snapshot describes, if it is of many tables. */
export const describedTables = Effect.fnUntraced(
  function*(store: Repositories, stream: StreamRecord, snapshot: SnapshotRecord) {
    if (!snapshot.describesTables) return undefined
    const items = yield* descriptionItems(store, stream, snapshot)
    return items.map(({ body }): unknown => JSON.parse(decodeRange(body.bytes())))
  }
)
