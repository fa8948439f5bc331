import * as Metric from "effect/Metric"

const counter = (name: string, description: string) =>
  Metric.counter(`datareplication_${name}_total`, { description, incremental: true })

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
  lagSeconds: Metric.gauge("datareplication_lag_seconds", {
    description: "Time since the replica was known to be current"
  }),
  /** Values that a column of a copy has not kept as they were given. Labelled by `table` and `column`. */
  valuesChanged: counter("values_changed", "Values that a column of a copy has changed"),
  /** A captured table's changes that are not in its stream yet, up to a million. Labelled by `stream`. */
  captureBacklog: Metric.gauge("datareplication_capture_backlog", {
    description: "Captured changes that are not in their stream yet"
  }),
  /** 1 while a captured stream is stopped or is being seeded, and otherwise 0. Labelled by `stream`. */
  captureStopped: Metric.gauge("datareplication_capture_stopped", {
    description: "Whether a captured stream is stopped"
  }),
  /** Requests that the server has answered. Labelled by `status`. */
  requests: counter("http_requests", "Requests answered"),
  /** Readers that wait on the server for new entities. */
  liveReaders: Metric.gauge("datareplication_live_readers", { description: "Readers waiting for new entities" })
}
