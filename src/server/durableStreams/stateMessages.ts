import * as Effect from "effect/Effect"
import { encodeUtf8 } from "../../internal/bytes.js"
import { quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import type { ExtraHeaders, Operation } from "../../model/Entity.js"
import { StreamError } from "../../model/errors.js"
import { type MemoryBody, PiecesBody } from "../../model/internal/bodyMemory.js"
import type { StreamRecord } from "../../storage/storedRecords.js"
import { DESCRIPTIONS, keyPrefixOf, OMITS_MEMBER, splitTableKey } from "../../wire/tableKeys.js"
import type { Exchange } from "../exchange/Exchange.js"
import { asJson } from "./messageFormats.js"

// A Durable Streams reader sees only bodies, and in a stream of many tables a body says neither its table nor its
// operation. So each entity is wrapped, as it is read, in a change message of the State protocol:
//
// - A PUT is an `upsert`, since the log does not know whether the row existed.
// - A DELETE is a `delete`.
// - A PATCH has no message. `update` needs the whole row, and State clients skip an operation that they do not know, so
//   the read is refused.

/** The type of the entities whose key names no table. */
const OTHER = "$other"

const END = encodeUtf8("}")

/** An entity of the feed, or a record of a snapshot. */
interface Item {
  readonly header: {
    readonly key?: string | undefined
    readonly operation?: Operation | undefined
    readonly contentId?: string | undefined
    readonly extraHeaders?: ExtraHeaders | undefined
  }
  readonly body: MemoryBody
}

/** Whether the reader wants a `delete` before each `upsert`. StreamDB merges an upsert into the row that it has. */
const wantsReplace = ({ query }: Exchange): boolean => query.get("replace") === "true"

/** Names the form in which a reader gets a stream's entities, for the keys of the render cache. */
export const formOf = (exchange: Exchange, stream: StreamRecord): string => {
  if (!stream.hasTables) return "bodies"
  return wantsReplace(exchange) ? "replacing" : "state"
}

/** The content type of what a Durable Streams reader gets. */
export const messageTypeOf = (stream: StreamRecord): string => stream.hasTables ? JSON_TYPE : stream.contentType

/** A name that could be taken for one of our own types stays encoded, as it is in a key. */
const typeOfTable = (table: string): string => /^[$%]/.test(table) ? keyPrefixOf(table).slice(0, -1) : table

const typeAndKeyOf = ({ contentId = "", key }: Item["header"]): readonly [type: string, key: string] => {
  const named = key === undefined ? undefined : splitTableKey(key)
  if (named === undefined) return [OTHER, key ?? contentId]
  return named._tag === "Description" ? [DESCRIPTIONS, named.table] : [typeOfTable(named.table), named.key]
}

const messageOf = (...pieces: Array<Uint8Array>) => ({ body: new PiecesBody(pieces, JSON_TYPE) })

const changeMessages = (items: ReadonlyArray<Item>, isKnownJson: boolean, replaces: boolean) => {
  const messages: Array<{ readonly body: MemoryBody }> = []
  for (const { body, header } of items) {
    const [type, key] = typeAndKeyOf(header)
    const start = `{"type":${JSON.stringify(type)},"key":${JSON.stringify(key)},"headers":{"operation":`
    const isDelete = header.operation === "DELETE"
    // A snapshot's record has no operation, and no earlier row to replace.
    const mustReplace = header.operation === "PUT" && (replaces || header.extraHeaders?.[OMITS_MEMBER] !== undefined)
    if (isDelete || mustReplace) messages.push(messageOf(encodeUtf8(`${start}"delete"}}`)))
    if (isDelete) continue
    const value = isKnownJson ? body.bytes() : asJson(body.bytes())
    messages.push(messageOf(encodeUtf8(`${start}"upsert"},"value":`), value, END))
  }
  return messages
}

/** The messages that a Durable Streams reader gets for some entities. Only a stream of many tables changes them. */
export const messagesOf = (
  exchange: Exchange,
  stream: StreamRecord,
  items: ReadonlyArray<Item>
): Effect.Effect<ReadonlyArray<{ readonly body: MemoryBody }>, StreamError> => {
  if (!stream.hasTables) return Effect.succeed(items)
  const patch = items.find(({ header }) => header.operation === "PATCH")
  if (patch === undefined) {
    return Effect.succeed(changeMessages(items, stream.isCaptured === true, wantsReplace(exchange)))
  }
  const detail = `the change of ${quoted(patch.header.key ?? "")} is a patch, which the State protocol cannot express; `
    + "compact the stream and read again from -1, and publish with put instead of update"
  return Effect.fail(new StreamError({ stream: stream.name, reason: "Conflict", detail }))
}
