import type * as Duration from "effect/Duration"

/** Gives each value of a column a stream of its own, in place of one `stream` for all rows. */
export interface PartitionOptions {
  /** The column that names each row's tenant. A row with NULL there is in no stream. A repeat may leave this out. */
  readonly partitionBy?: string | undefined
  /** The bucket of the tenants' streams, which can have no others. `tenantStream` gives their names. */
  readonly bucket?: string | undefined
}

/** What to capture of a table, and where to. */
export interface TableCaptureOptions extends PartitionOptions {
  /** `bucket/stream`. Defaults to `schema/table`. */
  readonly stream?: string | undefined
  /** The columns to copy, besides those of the key. Defaults to all, including later ones. */
  readonly columns?: ReadonlyArray<string> | undefined
  /** A SQL condition on the row. It runs with your rights, so never build it from someone else's text. */
  readonly where?: string | undefined
  /**
   * How much history to keep, which a server then sees to. `Duration.infinity` keeps all of it. A repeat without this
   * option leaves it as it is, and a new capture keeps all, or seven days if it is partitioned. A repeat with
   * this option alone leaves `columns` and `where`.
   */
  readonly retain?: Duration.DurationInput | undefined
}

/** Which tables to capture into one stream, or into one for each tenant. */
export interface ManyTablesCaptureOptions extends PartitionOptions {
  /** `bucket/stream`. Give this or `bucket`. */
  readonly stream?: string | undefined
  /** Names and patterns such as `orders` and `public.*`, which also take later tables. A repeat may leave this out. */
  readonly tables?: ReadonlyArray<string> | undefined
  /** Tables to leave out, and columns as `table.column`. A repeat without this option leaves it as it is. */
  readonly except?: ReadonlyArray<string> | undefined
  /** How much history to keep. A repeat without this option leaves it as it is, and a new capture keeps seven days. */
  readonly retain?: Duration.DurationInput | undefined
}

/** A table that was asked for and is not captured. */
export interface SkippedTable {
  readonly table: string
  readonly cause: string
}

/** A capture that is installed and seeded. */
export interface InstalledCapture {
  /** For a partitioned capture, `bucket/*`. */
  readonly stream: string
  /** How many rows this call has read into a snapshot. Absent if it had no need to. */
  readonly seededRows?: number | undefined
  /** How much history is kept. Absent if all of it is. */
  readonly retain?: Duration.Duration | undefined
  /** In a capture of many tables, their names in the stream, and those that are left out. */
  readonly tables?: ReadonlyArray<string> | undefined
  readonly skipped?: ReadonlyArray<SkippedTable> | undefined
}

/** Which capture to compare with its table, and whether to mend it. */
export interface CaptureCheckOptions extends Pick<TableCaptureOptions, "stream" | "bucket"> {
  /** Publishes the rows that differ, as ordinary changes. Defaults to false. */
  readonly repair?: boolean | undefined
}

/** A key at which a stream is not what its table is. */
export interface CaptureDifference {
  /** In a partitioned capture, the tenant's stream. */
  readonly stream?: string
  /** Present in a stream of many tables. */
  readonly table?: string
  readonly key: string
  /** The stream lacks the row, has one that the table lacks, or has other values. */
  readonly problem: "missing" | "extra" | "different"
}
