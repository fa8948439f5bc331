import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as MetricState from "effect/MetricState"
import * as Option from "effect/Option"
import { encodeUtf8 } from "../../internal/bytes.js"
import type { Answer } from "../exchange/Answer.js"
import type { WebAccess } from "./webAccess.js"

const escapeLabel = (value: string) => value.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")

/** This library's metrics in Prometheus' text format. The application's own are not shown. */
export const metricsAnswer = (webAccess: WebAccess): Effect.Effect<Answer> => Effect.map(Metric.snapshot, (pairs) => {
  const streams = new Set<string>()
  const families = new Map<string, Array<string>>()
  for (const { metricKey: { description, name, tags }, metricState: state } of pairs) {
    const isCounter = MetricState.isCounterState(state)
    if (!name.startsWith("datareplication_") || !(isCounter || MetricState.isGaugeState(state))) continue
    const lines = families.get(name)
      ?? [
        `# HELP ${name} ${Option.getOrElse(description, () => name)}`,
        `# TYPE ${name} ${isCounter ? "counter" : "gauge"}`
      ]
    const labels = tags.map(({ key, value }) => `${key.replace(/\W/g, "_")}="${escapeLabel(value)}"`).join(",")
    lines.push(`${name}${labels && `{${labels}}`} ${isCounter ? state.count : state.value}`)
    families.set(name, lines)
    for (const { key, value } of tags) if (key === "stream") streams.add(value)
  }
  webAccess.concerns([...streams])
  return {
    status: 200,
    headers: { "content-type": "text/plain; version=0.0.4; charset=utf-8" },
    body: encodeUtf8([...families.values(), [""]].flat().join("\n"))
  }
})
