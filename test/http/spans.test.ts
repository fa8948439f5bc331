import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import { StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import * as Tracer from "effect/Tracer"
import { scriptedServer } from "../support/app.js"

type Setting = <A, E, R>(effect: Effect.Effect<A, E, R>) => Effect.Effect<A, E, R>

const SETTINGS: ReadonlyArray<readonly [string, Setting, spans: number, propagates: boolean]> = [
  ["the defaults", (effect) => effect, 1, true],
  ["a name of the user's", Effect.provideService(HttpClient.SpanNameGenerator, () => "mine"), 1, true],
  ["no propagation", Effect.locally(HttpClient.currentTracerPropagation, false), 1, false],
  ["requests left out", Effect.locally(HttpClient.currentTracerDisabledWhen, () => true), 0, false],
  ["no tracing", Effect.withTracerEnabled(false), 0, false]
]

const client = StreamClient.layer({ authorization: Redacted.make("Bearer secret"), headers: { "x-key": "secret" } })

it.scopedLive.each(SETTINGS)(
  "NodeTransport makes the platform's spans with %s",
  ([, setting, count, propagates]) =>
    Effect.gen(function*() {
      const { requests, url } = yield* scriptedServer((_, response) => {
        response.sendDate = false
        response.writeHead(200, { "stream-next-offset": "1", "stream-up-to-date": "true" }).end("a")
      })
      const spansOn = Effect.fnUntraced(function*(transport: Layer.Layer<HttpClient.HttpClient>) {
        const native = yield* Effect.tracer
        const all: Array<Tracer.Span> = []
        const span: Tracer.Tracer["span"] = (...args) => {
          all.push(native.span(...args))
          return all.at(-1)!
        }
        yield* Stream.runDrain(StreamClient.read(`${url}/a/b`)).pipe(
          setting,
          Effect.withSpan("outer"),
          Effect.withTracer(Tracer.make({ span, context: (run) => run() })),
          Effect.provide(Layer.provide(client, transport))
        )
        const spans = all.filter(({ kind }) => kind === "client")
        expect(requests.at(-1)!.headers["traceparent"]).toBe(
          propagates ? `00-${all[0]!.traceId}-${spans[0]!.spanId}-01` : undefined
        )
        return spans.map(({ attributes, name, status }) => ({
          name,
          status: status._tag,
          ...Object.fromEntries(attributes)
        }))
      })
      const ours = yield* spansOn(NodeTransport.layer())
      expect(ours).toEqual(
        yield* spansOn(
          Layer.provide(NodeHttpClient.layerWithoutAgent, NodeHttpClient.makeAgentLayer({ keepAlive: true }))
        )
      )
      expect(ours).toHaveLength(count)
      expect(JSON.stringify(ours)).not.toContain("secret")
    })
)
