import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { StreamClient } from "../../consumer/StreamClient.js"
import { verify } from "../../consumer/verify.js"
import type { ClientOptions } from "../../http/ClientOptions.js"
import { InvalidInput } from "../../model/errors.js"
import { Replicator } from "../../replication/Replicator.js"
import { under } from "../../wire/protocol.js"
import { resolveExistingPlace } from "../internal/databasePlace.js"
import { printDifferences, printFindings } from "../internal/findings.js"
import { clientFlags, optional, tableFlag, toggle, urlArgument } from "../internal/flags.js"
import { withProgress } from "../internal/progressLine.js"
import { withReplicaDatabase } from "../internal/replicaDatabase.js"
import { ownStreamAt, streamAt } from "../internal/streamUrls.js"

class SpecViolation extends Data.TaggedError("SpecViolation")<{ readonly message: string }> {}

/** What to check: a stream's feed and snapshot, or else the URL as it is. */
const viewsOf = (url: string, client: ClientOptions) =>
  Effect.gen(function*() {
    const { snapshotOffset } = yield* Effect.flatMap(
      Effect.filterOrFail(ownStreamAt(url, client), (stream) => stream === url),
      () => StreamClient.head(url)
    )
    return [under(url, "feed"), ...snapshotOffset ? [under(url, "snapshot")] : []]
  }).pipe(
    Effect.provide(StreamClient.layer(client)),
    Effect.catchTag("NoSuchElementException", () => Effect.succeed([url]))
  )

/** `verify`. */
export const verifyCommand = Command.make("verify", {
  url: urlArgument("URL", "A stream, or anyone's feed or snapshot index."),
  replica: optional(
    Options.text("replica"),
    "Compare the replica in this database, or env:NAME, with the stream, and print the keys that differ."
  ),
  table: tableFlag,
  repair: toggle("repair", "With --replica, write the rows that differ, and no others."),
  client: clientFlags
}, ({ client, repair, replica, table, url }) =>
  Effect.gen(function*() {
    if (replica === undefined) {
      if (table !== undefined) return yield* new InvalidInput({ detail: "--table needs --replica" })
      if (repair) return yield* new InvalidInput({ detail: "--repair needs --replica" })
      return yield* printFindings(
        Stream.flatMap(Stream.fromIterableEffect(viewsOf(url, client)), (view) => verify(view, client)),
        (found) => new SpecViolation({ message: `${found} departure${found === 1 ? "" : "s"} from the spec` })
      )
    }
    const place = yield* resolveExistingPlace(replica)
    const stream = yield* streamAt(url, client)
    yield* withReplicaDatabase(
      place,
      ({ SqlSink }) => printDifferences(SqlSink.verify(stream, { table, repair }), "the source", repair)
    ).pipe(Effect.provide(Replicator.layer(client)))
  }).pipe(withProgress)).pipe(
    Command.withDescription("Check a feed or snapshot against the spec, or a replica against its source.")
  )
