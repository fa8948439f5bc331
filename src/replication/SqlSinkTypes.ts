import type { SqlError } from "@effect/sql/SqlError"
import type { BodyError, FoldError, RepositoryError } from "../model/errors.js"
import type { Offset } from "../model/Offset.js"

/** Every way in which a SQL sink can fail by itself. */
export type SqlSinkError = SqlError | RepositoryError | FoldError | BodyError

/** A key at which a replica is not what its source is. */
export interface ReplicaDifference {
  readonly key: string
  /** The replica lacks the record, has one that the source lacks, or has other bytes or another type. */
  readonly problem: "missing" | "extra" | "different"
  /** Where in the stream the two were compared. */
  readonly offset: Offset
}
