import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { statSync } from "node:fs"
import { checkSize } from "../../consumer/stream/writeRequests.js"
import { StreamClient } from "../../consumer/StreamClient.js"
import type { WriteError } from "../../consumer/StreamClientTypes.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { clientSettings } from "../../http/internal/clientSettings.js"
import { makeHttp } from "../../http/internal/Http.js"
import { bodySize, type Emit, fromBatches } from "../../internal/batchStream.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import type { Offset } from "../../model/Offset.js"
import { type InputChange, type InputOptions, readChanges } from "../input/publishInput.js"
import { clientFlags, optional, streamUrl, toggle } from "../internal/flags.js"
import { formatCount, jsonLine, PartlyDone, print, showStatus } from "../internal/terminal.js"

const RECORDS_PER_REQUEST = 10_000

/** About what a record adds to a request. */
const requestBytes = ({ body, key = "" }: InputChange) => body.contentLength + key.length + 200

/** As many of the first changes as make one request, and at least one. */
const fitting = (changes: ReadonlyArray<InputChange>, mostBytes: number) => {
  let count = 1
  for (let bytes = requestBytes(changes[0]!); count < Math.min(changes.length, RECORDS_PER_REQUEST); count++) {
    if ((bytes += requestBytes(changes[count]!)) > mostBytes) break
  }
  return changes.slice(0, count)
}

const isTooLarge = (error: WriteError) => error._tag === "HttpError" && error.status === 413

/** Reads a whole file, and tries its largest record on the way to the server. */
const checkFile = Effect.fnUntraced(function*(url: string, input: InputOptions, client: ClientOptions) {
  let largest: InputChange | undefined
  yield* Stream.runForEach(readChanges(input), (changes) =>
    Effect.sync(() => {
      for (const change of changes) if (!largest || requestBytes(change) > requestBytes(largest)) largest = change
    }))
  if (largest === undefined) return
  const { line } = largest
  yield* Effect.mapError(
    checkSize((yield* makeHttp(client))(url), url, largest),
    (error) =>
      isTooLarge(error)
        ? new InvalidInput({ detail: `line ${line}: this record is too large for ${error.message}` })
        : error
  )
})

const publish = (url: string, input: InputOptions, client: ClientOptions) => {
  let published = 0, lastLine = 0
  let nextOffset: Offset | undefined
  let sending: ReadonlyArray<InputChange> = []

  /** Shrinks when a request is refused as too large. */
  let mostBytes = Infinity

  const send = Effect.fnUntraced(function*(changes: ReadonlyArray<InputChange>) {
    for (let rest = changes; rest.length > 0;) {
      const batch = sending = fitting(rest, mostBytes)
      const result = yield* Effect.either(StreamClient.publish(url, batch))
      if (result._tag === "Left") {
        if (!isTooLarge(result.left) || batch.length === 1) return yield* Effect.fail(result.left)
        mostBytes = batch.reduce((sum, change) => sum + requestBytes(change), 0) / 2
        continue
      }
      nextOffset = result.right
      rest = rest.slice(batch.length)
      sending = []
      published += batch.length
      lastLine = batch.at(-1)!.line
      yield* showStatus(`published ${formatCount(published)} records`)
    }
  })

  const account = (failure: { readonly _tag: string; readonly isTransient?: boolean }) => {
    const done = published === 1
      ? `The first record, on line ${lastLine}, was published`
      : `The first ${published} records, up to the one on line ${lastLine}, were published`
    if (sending.length === 0 || !failure.isTransient) {
      return published === 0 ? "Nothing was published." : `${done}; the rest were not.`
    }
    const unsure = `the ${sending.length} from line ${sending[0]!.line} may have been, all or none; the rest were not.`
    return published === 0 ? `No record is known to be published; ${unsure}` : `${done}; ${unsure}`
  }

  return Effect.gen(function*() {
    // A file can be read twice, so a bad one is refused whole and can simply be given again once corrected.
    const isFile = yield* Effect.try(() => input.file !== undefined && statSync(input.file).isFile()).pipe(
      Effect.orElseSucceed(() => true)
    )
    if (isFile) yield* checkFile(url, input, client)
    yield* StreamClient.create(url, { contentType: JSON_TYPE }).pipe(
      // The stream exists with other settings, which is no obstacle.
      Effect.catchIf((error) => error._tag === "HttpError" && error.status === 409, () => Effect.void)
    )
    // What is read while one request is under way goes into the next.
    yield* Stream.runForEachChunk(
      fromBatches((emit: Emit<InputChange>) => Stream.runForEach(readChanges(input), emit), bodySize),
      (changes) => send(Chunk.toReadonlyArray(changes))
    )
  }).pipe(
    Effect.mapError((failure) => new PartlyDone({ failure, note: account(failure) })),
    Effect.flatMap(() => print(jsonLine({ published, nextOffset })))
  )
}

/** `publish`. */
export const publishCommand = Command.make("publish", {
  url: streamUrl,
  file: Args.text({ name: "FILE" }).pipe(
    Args.withDescription("JSON Lines or a JSON array, in UTF-8 or UTF-16. Optional; default: standard input."),
    Args.optional
  ),
  keyField: optional(Options.text("key"), "The top-level field that holds each record's key, which replicas need."),
  isDelete: toggle("delete", "Publish the records as deletions."),
  client: clientFlags
}, ({ client, file, isDelete, keyField, url }) =>
  publish(url, {
    file: Option.getOrUndefined(Option.filter(file, (name) => name !== "-")),
    keyField,
    operation: isDelete ? "DELETE" : "PUT",
    maxRecordBytes: clientSettings(client).maxEntityBytes
  }, client).pipe(Effect.provide(StreamClient.layer(client)))).pipe(
    Command.withDescription("Publish one entity per JSON record, and create the stream if need be.")
  )
