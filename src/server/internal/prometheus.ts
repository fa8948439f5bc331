import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import type * as MetricPair from "effect/MetricPair"
import * as MetricState from "effect/MetricState"
import * as Option from "effect/Option"
import { encodeUtf8 } from "../../internal/bytes.js"
import type { Answer } from "../exchange/Answer.js"
import type { WebAccess } from "./webAccess.js"

const escapeLabel = (value: string) => value.replace(/["\\]/g, "\\$&").replaceAll("\n", "\\n")

const isOurs = ({ metricKey }: MetricPair.MetricPair.Untyped) => metricKey.name.startsWith("datareplication_")

/** The content type of `prometheusText`. */
export const PROMETHEUS_TYPE = "text/plain; version=0.0.4; charset=utf-8"

/** This library's metrics in Prometheus' text format. The application's own are not shown. */
export const prometheusText = (pairs: ReadonlyArray<MetricPair.MetricPair.Untyped>): string => {
  const families = new Map<string, Array<string>>()
  for (const { metricKey: { description, name, tags }, metricState: state } of pairs.filter(isOurs)) {
    const isCounter = MetricState.isCounterState(state)
    if (!(isCounter || MetricState.isGaugeState(state))) continue
    const lines = families.get(name)
      ?? [
        `# HELP ${name} ${Option.getOrElse(description, () => name)}`,
        `# TYPE ${name} ${isCounter ? "counter" : "gauge"}`
      ]
    const labels = tags.map(({ key, value }) => `${key.replace(/\W/g, "_")}="${escapeLabel(value)}"`).join(",")
    lines.push(`${name}${labels && `{${labels}}`} ${isCounter ? state.count : state.value}`)
    families.set(name, lines)
  }
  return [...families.values(), [""]].flat().join("\n")
}

/** `GET /metrics`. */
export const metricsAnswer = (webAccess: WebAccess): Effect.Effect<Answer> => Effect.map(Metric.snapshot, (pairs) => {
  const tags = pairs.filter(isOurs).flatMap(({ metricKey }) => metricKey.tags)
  webAccess.concerns([...new Set(tags.filter(({ key }) => key === "stream").map(({ value }) => value))])
  return { status: 200, headers: { "content-type": PROMETHEUS_TYPE }, body: encodeUtf8(prometheusText(pairs)) }
})
