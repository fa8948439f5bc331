import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { statSync } from "node:fs"
import { checkSize, requestCreate } from "../../consumer/stream/writeRequests.js"
import { StreamClient } from "../../consumer/StreamClient.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { clientSettings } from "../../http/internal/clientSettings.js"
import { type Http, makeHttp } from "../../http/internal/Http.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import { type InputChange, type InputOptions, readChanges } from "../input/publishInput.js"
import { isTooLarge, requestBytes, Upload } from "../input/Upload.js"
import { clientFlags, optional, streamUrl, toggle } from "../internal/flags.js"
import { jsonLine, PartlyDone, print } from "../internal/terminal.js"

/** The records of a file up to this size are kept from its check, and not read again. */
const MOST_KEPT_BYTES = 64 * 1024 * 1024

/** Reads a whole file, tries its largest record on the way to the server, and gives its changes. */
const checkFile = Effect.fnUntraced(function*(http: Http, url: string, input: InputOptions) {
  let largest: InputChange | undefined, bytes = 0
  const kept: Array<ReadonlyArray<InputChange>> = []
  yield* Stream.runForEach(readChanges(input), (changes) =>
    Effect.sync(() => {
      for (const change of changes) {
        bytes += requestBytes(change)
        if (!largest || requestBytes(change) > requestBytes(largest)) largest = change
      }
      if (bytes <= MOST_KEPT_BYTES) kept.push(changes)
      else kept.length = 0
    }))
  const all = bytes <= MOST_KEPT_BYTES ? Stream.fromIterable(kept) : readChanges(input)
  if (largest === undefined) return all
  const { line } = largest
  yield* Effect.mapError(
    checkSize(http, url, largest),
    (error) =>
      isTooLarge(error)
        ? new InvalidInput({ detail: `line ${line}: this record is too large for ${error.message}` })
        : error
  )
  return all
})

const publish = (url: string, input: InputOptions, client: ClientOptions) => {
  return Effect.gen(function*() {
    const http = (yield* makeHttp(client))(url), upload = new Upload(http, url)
    yield* Effect.gen(function*() {
      // A file can be read twice, so a bad one is refused whole and can simply be given again once corrected.
      const isFile = yield* Effect.try(() => input.file !== undefined && statSync(input.file).isFile()).pipe(
        Effect.orElseSucceed(() => true)
      )
      const changes = isFile ? yield* checkFile(http, url, input) : readChanges(input)
      yield* requestCreate(http, url, { contentType: JSON_TYPE }).pipe(
        // The stream exists with other settings, which is no obstacle.
        Effect.catchIf((error) => error._tag === "HttpError" && error.status === 409, () => Effect.void)
      )
      yield* upload.run(changes)
    }).pipe(Effect.mapError((failure) => new PartlyDone({ failure, note: upload.account(failure) })))
    yield* print(jsonLine({ published: upload.published, nextOffset: upload.nextOffset }))
  })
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
