import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { jsonLine, print, report } from "./terminal.js"

/** A check has found differences. */
export class KeysDiffer extends Data.TaggedError("ReplicaDiffers")<{ readonly message: string }> {}

/** Prints each finding, runs `ifAny` if there was one, and gives their number. */
export const printFindings = <E, E2, R>(
  findings: Stream.Stream<object, E, R>,
  ifAny: (count: number) => Effect.Effect<void, E2>
) =>
  findings.pipe(
    Stream.mapChunksEffect((chunk) => Effect.as(print(Array.from(chunk, jsonLine).join("")), chunk)),
    Stream.runCount,
    Effect.tap((found) => found === 0 ? Effect.void : ifAny(found))
  )

/** Prints each key that differs from `original`. That is a failure, unless they are being repaired. */
export const printDifferences = <E, R>(differences: Stream.Stream<object, E, R>, original: string, repair: boolean) =>
  printFindings(differences, (found) =>
    repair
      ? Effect.sync(() => report(`Repaired ${found} key${found === 1 ? "" : "s"}`))
      : new KeysDiffer({ message: `${found} key${found === 1 ? " differs" : "s differ"} from ${original}` }))
