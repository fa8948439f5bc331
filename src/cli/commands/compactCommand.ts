import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { StreamClient } from "../../consumer/StreamClient.js"
import { clientFlags, streamUrlArgument, toggle } from "../internal/flags.js"
import { streamAt } from "../internal/streamUrls.js"
import { jsonLine, print } from "../internal/terminal.js"

/** `compact`. */
export const compactCommand = Command.make("compact", {
  url: streamUrlArgument,
  trim: toggle("trim", "Then drop the history that the snapshot covers."),
  skipUnfoldable: toggle("skip-unfoldable", "Leave out the entities that cannot be folded. Replicas then reload."),
  client: clientFlags
}, ({ client, skipUnfoldable, trim, url: given }) =>
  Effect.gen(function*() {
    const url = yield* streamAt(given, client)
    let skipped: number | undefined
    const onSkipped = (count: number) => Effect.sync(() => {
      skipped = count
    })
    const snapshotOffset = yield* StreamClient.compact(url, skipUnfoldable ? { skipUnfoldable, onSkipped } : {})
    if (trim) yield* StreamClient.retain(url, snapshotOffset)
    yield* print(jsonLine({ snapshotOffset, skipped }))
  }).pipe(Effect.provide(StreamClient.layer(client)))).pipe(
    Command.withDescription("Fold a stream's feed into a new snapshot.")
  )
