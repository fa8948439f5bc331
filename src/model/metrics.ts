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
  /** The age of the newest change that a replicator has read, or 0 when it is up to date. Labelled by `source`. */
  lagSeconds: Metric.gauge("datareplication_lag_seconds", { description: "Age of the newest replicated change" }),
  /** Requests that the server has answered. Labelled by `status`. */
  requests: counter("http_requests", "Requests answered"),
  /** Readers that wait on the server for new entities. */
  liveReaders: Metric.gauge("datareplication_live_readers", { description: "Readers waiting for new entities" })
}
