// `replicate --metrics-port`: a follower's metrics and health check, on a small HTTP server of its own.

import type * as Command from "@effect/cli/Command"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as MetricKey from "effect/MetricKey"
import * as MetricPair from "effect/MetricPair"
import * as MetricState from "effect/MetricState"
import * as Runtime from "effect/Runtime"
import { createServer, type RequestListener, type Server } from "node:http"
import type { AddressInfo } from "node:net"
import { describe, printable, printableUrl, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput } from "../../model/errors.js"
import { LAG_SECONDS } from "../../model/Metrics.js"
import type { ReplicaEvent, ReplicaStatus } from "../../replication/ReplicatorTypes.js"
import { PROMETHEUS_TYPE, prometheusText } from "../../server/internal/prometheus.js"
import { optional, parsed } from "./flags.js"
import { report } from "./terminal.js"

const parsePort = (text: string) => /^\d{1,5}$/.test(text) && Number(text) <= 65_535 ? Number(text) : undefined

/** `--metrics-port` and `--metrics-host`. */
export const metricsFlags = {
  port: optional(
    parsed("metrics-port", "a port from 0 to 65535", parsePort),
    "With --follow, serve /metrics and /health on this port; 0 picks a free one."
  ),
  host: optional(
    // Node takes an empty address for every address.
    parsed("metrics-host", "an address", (text) => text.trim() || undefined),
    "The address of --metrics-port, which asks for no token. Default: 127.0.0.1."
  )
}

/** Keeps the copy's status from the start of the process, which is before the replicator reports any. */
const makeHealth = Effect.map(Clock.currentTimeMillis, (startedAt) => {
  let reported: ReplicaStatus = { state: "loading", lagSeconds: 0 }
  let reportedAt = startedAt
  /** The replicator is live once it has read all. Only `UpToDate` says that the copy has taken it too. */
  let hasCaughtUp = false
  return {
    status: Effect.map(Clock.currentTimeMillis, (now) => {
      const isLive = reported.state === "live"
      const lagMillis = isLive ? 0 : reported.lagSeconds * 1000 + now - reportedAt
      return {
        state: isLive && !hasCaughtUp ? "loading" : reported.state,
        lagSeconds: Math.round(Math.max(lagMillis, hasCaughtUp ? 0 : now - startedAt)) / 1000
      }
    }),
    onEvent: (event: ReplicaEvent) =>
      Effect.sync(() => {
        if (event._tag === "UpToDate") hasCaughtUp = true
      }),
    onStatus: (status: ReplicaStatus) =>
      Effect.map(Clock.currentTimeMillis, (now) => {
        reported = status
        reportedAt = now
      })
  }
})

const metricsText = (source: string, lagSeconds: number) =>
  Effect.map(Metric.snapshot, (pairs) => {
    const key = MetricKey.tagged(MetricKey.gauge(LAG_SECONDS.name, LAG_SECONDS), "source", printableUrl(source))
    const others = pairs.filter(({ metricKey }) => metricKey.name !== LAG_SECONDS.name)
    return prometheusText([MetricPair.unsafeMake(key, MetricState.gauge(lagSeconds)), ...others])
  })

const listen = (host: string, port: number, listener: RequestListener) => {
  const open = Effect.async<Server, InvalidInput>((resume) => {
    const server = createServer(listener)
    server.on("error", (error: NodeJS.ErrnoException) => {
      const cause = error.code === "EADDRINUSE" ? "the port is in use" : printable(describe(error))
      const detail = `--metrics-port cannot listen on port ${port} of ${quoted(host)}: ${cause}`
      resume(Effect.fail(new InvalidInput({ detail })))
    })
    server.listen(port, host, () => resume(Effect.succeed(server)))
  })
  return Effect.acquireRelease(open, (server) => Effect.sync(() => server.close().closeAllConnections()))
}

/** Serves until the scope closes, if the flags ask for it. Gives the functions that a run has to feed. */
export const serveMetrics = Effect.fnUntraced(function*(
  { host, port }: Command.Command.ParseConfig<typeof metricsFlags>,
  { follow, source }: { readonly follow: boolean; readonly source: string }
) {
  const { status, ...feeds } = yield* makeHealth
  if (port === undefined) {
    return host === undefined ? feeds : yield* new InvalidInput({ detail: "--metrics-host needs --metrics-port" })
  }
  if (!follow) return yield* new InvalidInput({ detail: "--metrics-port needs --follow" })

  const runSync = Runtime.runSync(yield* Effect.runtime())
  const server = yield* listen(host ?? "127.0.0.1", port, ({ method, url = "" }, response) => {
    const answer = (code: number, type: string, body: string) =>
      response.writeHead(code, { "content-type": type, "cache-control": "no-store", allow: "GET, HEAD" }).end(body)
    const path = url.split("?")[0]
    if (path !== "/metrics" && path !== "/health") return answer(404, "text/plain", "try /metrics or /health\n")
    if (method !== "GET" && method !== "HEAD") return answer(405, "text/plain", "this route takes GET, HEAD\n")
    const now = runSync(status)
    if (path === "/health") return answer(now.state === "live" ? 200 : 503, JSON_TYPE, `${JSON.stringify(now)}\n`)
    return answer(200, PROMETHEUS_TYPE, runSync(metricsText(source, now.lagSeconds)))
  })
  // Only a server on a pipe has an address of another type.
  const bound = server.address() as AddressInfo
  const address = bound.family === "IPv6" ? `[${bound.address}]` : bound.address
  report(`Serving /metrics and /health on http://${address}:${bound.port}`)
  return feeds
})
