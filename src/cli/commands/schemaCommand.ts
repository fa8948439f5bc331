import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { StreamClient } from "../../consumer/StreamClient.js"
import type { StreamSummary } from "../../model/StreamSummary.js"
import { Replicator } from "../../replication/Replicator.js"
import { bucketOf } from "../../wire/tenants.js"
import { clientFlags, streamUrlArgument, toggle } from "../internal/flags.js"
import { streamAt } from "../internal/streamUrls.js"
import { print, report } from "../internal/terminal.js"
import { capturedTables } from "../schema/capturedTables.js"
import { schemaSource, type Target } from "../schema/schemaSource.js"

const tenantsOf = ({ name, table }: StreamSummary): Target => {
  const bucket = bucketOf(name)
  return { _tag: "Tenants", bucket, table: table?.replace(/^(public|main)\./, "") ?? bucket }
}

/** `schema`. */
export const schemaCommand = Command.make(
  "schema",
  {
    url: streamUrlArgument,
    perTenant: toggle("per-tenant", "Declare the collections for every tenant of this stream's bucket."),
    client: clientFlags
  },
  ({ client, perTenant, url: given }) =>
    Effect.gen(function*() {
      const url = yield* streamAt(given, client, { mustExist: true })
      const summary = yield* StreamClient.summary(url)
      const tables = yield* capturedTables(url)
      const target: Target = perTenant ? tenantsOf(summary) : { _tag: "Stream", stream: summary.name }
      const { source, warnings } = schemaSource(target, tables)
      yield* print(source)
      for (const warning of warnings) report(warning)
    }).pipe(Effect.provide([StreamClient.layer(client), Replicator.layer(client)]))
).pipe(Command.withDescription("Print the TypeScript for a captured stream's schemas and collections."))
