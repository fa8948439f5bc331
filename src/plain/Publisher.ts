import * as Effect from "effect/Effect"
import { exchange, requestCreate } from "../consumer/stream/writeRequests.js"
import { makeHttp } from "../http/internal/Http.js"
import { JSON_TYPE } from "../model/Body.js"
import { Header, isSet, under } from "../wire/protocol.js"
import type { Abortable, ConnectionOptions, RecordKey } from "./ConnectionTypes.js"
import { clientOptionsOf, runToPromise, withRuntime } from "./internal/plainRuntime.js"
import { WriteQueue } from "./internal/WriteQueue.js"
import { changeOfWrite } from "./internal/writes.js"

/** One write of a batch. It has a `table` if, and only if, the stream has many. */
export type Write<A = object> =
  & { readonly key: RecordKey; readonly table?: string | undefined }
  & (
    | { readonly type: "put"; readonly value: A }
    | { readonly type: "update"; readonly value: Fields<A> }
    | { readonly type: "delete" }
  )

type Fields<A> = { readonly [F in keyof A]?: A[F] | undefined }

/**
 * Writes records over HTTP, in the order of the calls. Each call resolves once its write is durable. A signal withdraws
 * a write that has not been sent, and after that only ends the wait for it.
 */
export interface Publisher<A = object> {
  /** Adds a record, or replaces the one with this key. */
  readonly put: (key: RecordKey, value: A, options?: Abortable) => Promise<void>
  /** Replaces some fields of a record, and removes those that are `undefined`. Nothing happens if there is no such record. */
  readonly update: (key: RecordKey, fields: Fields<A>, options?: Abortable) => Promise<void>
  readonly delete: (key: RecordKey, options?: Abortable) => Promise<void>
  /** Writes all or none, and replicas show it at once. */
  readonly batch: (writes: Iterable<Write<A>>, options?: Abortable) => Promise<void>
}

/**
 * Opens a stream for writing, and creates it if it is missing. A publisher holds nothing, so it needs no closing.
 *
 * @example
 * ```ts
 * import { openPublisher } from "effect-datareplication/plain"
 *
 * const prices = await openPublisher("http://127.0.0.1:4437/shop/prices")
 * await prices.put("tea", { product: "tea", cents: 400 })
 * ```
 */
export const openPublisher = async <A extends object = object>(
  url: string | URL,
  options: ConnectionOptions & Abortable = {}
): Promise<Publisher<A>> => {
  const stream = String(url)
  const http = (await runToPromise(withRuntime(makeHttp(clientOptionsOf(options)))))(stream)
  const summary = { url: under(stream, "summary") }
  const hasTables = await runToPromise(
    exchange(http, summary, ({ headers }) => Effect.succeed(isSet(headers[Header.feedTables]))).pipe(
      Effect.catchIf(
        (error) => error._tag === "HttpError" && error.status === 404,
        () => Effect.as(requestCreate(http, stream, { contentType: JSON_TYPE }), false)
      ),
      withRuntime
    ),
    options.signal
  )

  const queue = new WriteQueue(http, stream)
  const batch: Publisher<A>["batch"] = async (writes, { signal } = {}) =>
    queue.write(Array.from(writes, (write) => changeOfWrite(write, hasTables)), signal)
  return {
    put: (key, value, waiting) => batch([{ type: "put", key, value }], waiting),
    update: (key, value, waiting) => batch([{ type: "update", key, value }], waiting),
    delete: (key, waiting) => batch([{ type: "delete", key }], waiting),
    batch
  }
}
