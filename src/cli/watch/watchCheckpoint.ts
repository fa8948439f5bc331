// Where `watch` goes on from, as one word that a `commit` line, `--after` and the checkpoint file all use. Readers store
// it for good, so every later release has to read it: JSON in base64url, a dot, and a checksum.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import { createHash } from "node:crypto"
import { quoted } from "../../internal/safeText.js"
import { Checkpoint } from "../../model/Checkpoint.js"
import { InvalidInput } from "../../model/errors.js"
import { streamNameOf } from "../../replication/run/replicaSource.js"

/** `hasTables` is kept because only a snapshot says it, and a run that resumes reads none. */
const WatchCheckpoint = Schema.Struct({ position: Checkpoint, hasTables: Schema.Boolean })

/** Where `watch` goes on from. */
export type WatchCheckpoint = typeof WatchCheckpoint.Type

const decode = Schema.decodeUnknownOption(Schema.parseJson(WatchCheckpoint))

const withChecksum = (data: string) => `${data}.${createHash("sha256").update(data).digest("hex").slice(0, 8)}`

/** A checkpoint as a word that needs no quotes in a shell. */
export const formatCheckpoint = (checkpoint: WatchCheckpoint): string =>
  withChecksum(Buffer.from(JSON.stringify(checkpoint)).toString("base64url"))

/** Reads a checkpoint for the stream at `url`. Blank text is none. `place` says where the text is from, for errors. */
export const parseCheckpoint = (
  text: string,
  place: string,
  url: string
): Effect.Effect<WatchCheckpoint | undefined, InvalidInput> => {
  const word = text.trim()
  if (word === "") return Effect.succeed(undefined)
  const refuse = (problem: string) =>
    new InvalidInput({ detail: `the checkpoint in ${place} ${problem}; remove it to start with a reload` })
  const [data = ""] = word.split(".")
  const checkpoint = Option.getOrUndefined(decode(Buffer.from(data, "base64url").toString()))
  if (word !== withChecksum(data) || !checkpoint) return refuse("is damaged, or was not made by watch")
  const { stream = "" } = checkpoint.position
  const wanted = streamNameOf(url)
  return stream === wanted ? Effect.succeed(checkpoint) : refuse(`is of ${quoted(stream)}, not of ${quoted(wanted)}`)
}
