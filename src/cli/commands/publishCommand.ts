import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { makeHttp } from "../../http/internal/Http.js"
import { InvalidInput } from "../../model/errors.js"
import { Replicator } from "../../replication/Replicator.js"
import { publishDifferences } from "../input/publishDifferences.js"
import { publishAll } from "../input/publishing.js"
import type { InputOptions } from "../input/publishInput.js"
import { Upload } from "../input/Upload.js"
import { keyFlag } from "../internal/commandLine.js"
import { clientFlags, optional, streamUrlArgument, toggle } from "../internal/flags.js"
import { withProgress } from "../internal/progressLine.js"
import { streamAt } from "../internal/streamUrls.js"
import { jsonLine, PartlyDone, print } from "../internal/terminal.js"

/** `publish`. */
export const publishCommand = Command.make("publish", {
  url: streamUrlArgument,
  file: Args.text({ name: "FILE" }).pipe(
    Args.withDescription(
      "JSON Lines or a JSON array, in UTF-8 or UTF-16, or gzip of that. Optional; default: standard input."
    ),
    Args.optional
  ),
  keyPaths: keyFlag(
    "The field, or a path such as name.common, that holds each record's key, which replicas need. Repeat it for a key of several."
  ),
  at: optional(
    Options.text("at"),
    "The path of the array of records, or of the object of records by key; . for the document itself."
  ),
  isSync: toggle("sync", "Make the stream equal to the input: publish what differs, and delete what is gone."),
  areEntities: toggle("entities", "Read the lines that feed and snapshot print."),
  isDelete: toggle("delete", "Publish the records as deletions."),
  client: clientFlags
}, ({ client, file, isDelete, isSync, url: given, ...options }) =>
  Effect.gen(function*() {
    if (isSync && isDelete) {
      return yield* new InvalidInput({ detail: "--sync finds the deletions by itself, so it takes no --delete" })
    }
    if (options.areEntities && (isDelete || options.keyPaths.length > 0)) {
      return yield* new InvalidInput({
        detail: "entities have their own keys and operations, so --entities takes no --key or --delete"
      })
    }
    const url = yield* streamAt(given, client)
    const http = (yield* makeHttp(client))(url)
    const upload = new Upload(http, url)
    const input: InputOptions = {
      ...options,
      file: Option.getOrUndefined(Option.filter(file, (name) => name !== "-")),
      operation: isDelete ? "DELETE" : "PUT",
      maxRecordBytes: http.settings.maxEntityBytes
    }
    const noteOn = (failure: { readonly _tag: string }) =>
      isSync && upload.published > 0 ? `${upload.published} changes were published.` : upload.describeProgress(failure)
    const result = yield* Effect.mapError(
      withProgress((isSync ? publishDifferences : publishAll)({ client, http, input, upload, url })),
      (failure) => new PartlyDone({ failure, note: noteOn(failure) })
    )
    yield* print(jsonLine(result))
  }).pipe(Effect.provide(Replicator.layer(client)))).pipe(
    Command.withDescription("Publish one entity per JSON record, and create the stream if need be.")
  )
