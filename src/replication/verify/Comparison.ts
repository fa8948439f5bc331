import type * as Effect from "effect/Effect"
import type { SinkDatabase } from "../../database/Database.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { Bookkeeping } from "../sql/bookkeeping.js"
import type { SqlSinkError } from "../SqlSinkTypes.js"
import type { Findings } from "./Findings.js"
import type { SourceFold } from "./SourceFold.js"

/** What comparing a replica with its source works with. */
export interface Comparison {
  readonly database: SinkDatabase
  readonly names: Bookkeeping
  /** Reads the replica's checkpoint, which a follower may move at any time. */
  readonly checkpoint: Effect.Effect<Checkpoint | undefined, SqlSinkError>
  readonly source: SourceFold
  readonly findings: Findings
}

/** A replica that is following has usually got past a trim or a reload by the time that it is compared again. */
export const ATTEMPTS = 3
