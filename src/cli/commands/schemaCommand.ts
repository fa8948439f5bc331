import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { StreamClient } from "../../consumer/StreamClient.js"
import { Replicator } from "../../replication/Replicator.js"
import { clientFlags, streamUrl } from "../internal/flags.js"
import { streamAt } from "../internal/streamUrls.js"
import { print, report } from "../internal/terminal.js"
import { capturedTables } from "../schema/capturedTables.js"
import { schemaSource } from "../schema/schemaSource.js"

/** `schema`. */
export const schemaCommand = Command.make(
  "schema",
  { url: streamUrl, client: clientFlags },
  ({ client, url: given }) =>
    Effect.gen(function*() {
      const url = yield* streamAt(given, client, { mustExist: true })
      const summary = yield* StreamClient.summary(url)
      const tables = yield* capturedTables(url)
      const { source, warnings } = schemaSource(summary.name, tables)
      yield* print(source)
      for (const warning of warnings) report(warning)
    }).pipe(Effect.provide([StreamClient.layer(client), Replicator.layer(client)]))
).pipe(Command.withDescription("Print the TypeScript for a captured stream's schemas and collections."))
