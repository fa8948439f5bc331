import * as Metric from "effect/Metric"

const counter = (name: string, description: string) =>
  Metric.counter(`datareplication_${name}_total`, { description, incremental: true })

/** The name and description of `Metrics.lagSeconds`. */
export const LAG_SECONDS = {
  name: "datareplication_lag_seconds",
  description: "Time since the replica was known to be current"
}

/** The metrics that this library updates. Every name starts with `datareplication_`. */
export const Metrics = {
  /** Entities that consumers have read from feeds and snapshots. */
  entitiesRead: counter("entities_read", "Entities read from feeds and snapshots"),
  /** Response bytes that clients have read, after decompression. */
  bytesRead: counter("bytes_read", "Response bytes read, after decompression"),
  /** Requests that clients have repeated after a transient failure. */
  retries: counter("retries", "Requests repeated after a transient failure"),
  /** Entities that this process has given a place in a feed. */
  entitiesAssigned: counter("entities_assigned", "Entities given a place in a feed"),
  /** The body bytes of those entities. */
  bytesAssigned: counter("bytes_assigned", "Body bytes given a place in a feed"),
  /** The time since a replica was last known to be current, or 0 while it is live. Labelled by `source`. */
  lagSeconds: Metric.gauge(LAG_SECONDS.name, LAG_SECONDS),
  /** Values that a column of a copy has not kept as they were given. Labelled by `table` and `column`. */
  valuesChanged: counter("values_changed", "Values that a column of a copy has changed"),
  /** A captured table's changes that are not in its stream yet, up to a million. Labelled by `stream`. */
  captureBacklog: Metric.gauge("datareplication_capture_backlog", {
    description: "Captured changes that are not in their stream yet"
  }),
  /** 1 while a captured stream is stopped or waits for its first seed, and otherwise 0. Labelled by `stream`. */
  captureStopped: Metric.gauge("datareplication_capture_stopped", {
    description: "Whether a captured stream is stopped"
  }),
  /** 1 while a captured stream is served but stands still, because it is being mended. Labelled by `stream`. */
  captureBehind: Metric.gauge("datareplication_capture_behind", {
    description: "Whether a captured stream is behind while it is mended"
  }),
  /** Keys at which an audit has found a stream to differ from its table, and has mended it. Labelled by `stream`. */
  captureRepairs: counter("capture_repairs", "Keys that audits have mended"),
  /** When an audit last found a stream equal to its table, in seconds since 1970. Labelled by `stream`. */
  captureAuditedAt: Metric.gauge("datareplication_capture_last_clean_audit_seconds", {
    description: "When an audit last found no difference"
  }),
  /** Requests that the server has answered. Labelled by `status`. */
  requests: counter("http_requests", "Requests answered"),
  /** Readers that wait on the server for new entities. */
  liveReaders: Metric.gauge("datareplication_live_readers", { description: "Readers waiting for new entities" })
}
