import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { type Http, withReply } from "../../http/internal/Http.js"
import { formatError, type Reply } from "../../http/internal/Reply.js"
import { retrying } from "../../http/internal/retry.js"
import type { Emit } from "../../internal/batchStream.js"
import { OCTET_STREAM } from "../../model/Body.js"
import type { PageError } from "../../model/errors.js"
import { wrapBytes } from "../../model/internal/bodyMemory.js"
import { Offset } from "../../model/Offset.js"
import { EntityParser } from "../../wire/entities/entityReader.js"
import { Header, isSet, under } from "../../wire/protocol.js"
import { boundaryIn, parseReply } from "../pages/pageReading.js"
import type { BootstrapEvent, StreamSnapshot } from "../StreamClientTypes.js"
import { nextOffsetIn } from "./messageReader.js"

/** The offset of the snapshot that a response names. Ursula's spec says `-1` for none, and its manual `none`. */
export const snapshotOffsetIn = ({ headers }: Reply): Offset | undefined => {
  const offset = headers[Header.snapshotOffset]
  return !offset || offset === "-1" || offset === "none" ? undefined : Offset.make(offset)
}

const flagsIn = ({ headers }: Reply) => ({
  upToDate: isSet(headers[Header.upToDate]),
  closed: isSet(headers[Header.closed])
})

/** Reads a response as a snapshot; a 404 is none. */
export const readSnapshot = (reply: Reply): Effect.Effect<Option.Option<StreamSnapshot>, PageError> =>
  Effect.gen(function*() {
    if (reply.status === 404) return Option.none()
    yield* reply.expectOk
    const offset = snapshotOffsetIn(reply)
    if (offset === undefined) return yield* formatError(reply.url, "it has no Stream-Snapshot-Offset")
    return Option.some({
      body: wrapBytes(yield* reply.opaqueBytes("maxEntityBytes"), reply.headers["content-type"] ?? OCTET_STREAM),
      offset,
      nextOffset: Offset.make(reply.headers[Header.nextOffset] ?? offset),
      digest: reply.headers[Header.snapshotDigest],
      ...flagsIn(reply)
    })
  })

/** Reads a bootstrap. The next one may start from another snapshot, so it is retried only until its first event. */
export const readBootstrap = (http: Http, url: string, emit: Emit<BootstrapEvent>): Effect.Effect<void, PageError> =>
  Effect.suspend(() => {
    let parts = 0
    const attempt = withReply(http.open({ url: under(url, "bootstrap") }), (reply) =>
      Effect.gen(function*() {
        yield* reply.expectOk
        const nextOffset = yield* nextOffsetIn(reply)
        const offset = snapshotOffsetIn(reply)
        const parser = new EntityParser(yield* boundaryIn(reply), http.settings, () => undefined, (_, body) => body)
        yield* parseReply(reply, parser, (bodies) => {
          const events: Array<BootstrapEvent> = []
          const isFirst = parts === 0
          parts += bodies.length
          const body = isFirst ? bodies.shift() : undefined
          if (body && offset !== undefined) events.push({ _tag: "Snapshot", offset, body })
          if (bodies.length > 0) events.push({ _tag: "Messages", messages: bodies })
          return emit(events)
        }, undefined)
        yield* emit([{ _tag: "End", nextOffset, ...flagsIn(reply) }])
      }))
    return retrying(http.settings.retry, attempt, { when: (error) => parts === 0 && error.isTransient })
  })
