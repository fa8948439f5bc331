import * as Stream from "effect/Stream"
import type { Checkpoint } from "../../model/Checkpoint.js"
import { Replicator } from "../Replicator.js"
import { isBehindHead, type ReplicateOptions } from "../run/replicate.js"

/**
 * The events of all that a source serves now. A replica is compared with its stream, and not with the stream's table, so
 * there is no need to wait for a stream that is behind. They then end without an `UpToDate`.
 */
export const servedEvents = (url: string, checkpoint?: Checkpoint) => {
  const options: ReplicateOptions = { checkpoint, marksBehindHead: true }
  return Stream.takeWhile(Replicator.events(url, options), (event) => !isBehindHead(event))
}
