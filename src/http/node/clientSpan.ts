import * as Headers from "@effect/platform/Headers"
import * as HttpClient from "@effect/platform/HttpClient"
import { type HttpClientRequest, setHeaders } from "@effect/platform/HttpClientRequest"
import type { HttpClientResponse } from "@effect/platform/HttpClientResponse"
import { toHeaders } from "@effect/platform/HttpTraceContext"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import type { Span } from "effect/Tracer"

// A direct send goes past `HttpClient.make`, which is where the platform makes its spans. A test compares the two.

const describeRequest = (span: Span, { method }: HttpClientRequest, url: URL) => {
  span.attribute("http.request.method", method)
  span.attribute("server.address", url.origin)
  if (url.port !== "") span.attribute("server.port", Number(url.port))
  span.attribute("url.full", url.href)
  span.attribute("url.path", url.pathname)
  span.attribute("url.scheme", url.protocol.slice(0, -1))
  if (url.search !== "") span.attribute("url.query", url.search.slice(1))
}

/** Sends a request in the span that the platform's clients would make for it, or as it is if tracing is off. */
export const withClientSpan = <E>(
  request: HttpClientRequest,
  url: URL,
  send: (request: HttpClientRequest) => Effect.Effect<HttpClientResponse, E>
): Effect.Effect<HttpClientResponse, E> =>
  Effect.withFiberRuntime((fiber) => {
    const isTraced = fiber.getFiberRef(FiberRef.currentTracerEnabled)
      && !fiber.getFiberRef(HttpClient.currentTracerDisabledWhen)(request)
    if (!isTraced) return send(request)
    const name = Context.get(fiber.currentContext, HttpClient.SpanNameGenerator)(request)
    return Effect.useSpan(name, { kind: "client", captureStackTrace: false }, (span) => {
      const describeHeaders = (side: "request" | "response", headers: Headers.Headers) => {
        const shown = Headers.redact(headers, fiber.getFiberRef(Headers.currentRedactedNames))
        for (const header in shown) span.attribute(`http.${side}.header.${header}`, String(shown[header]))
      }
      describeRequest(span, request, url)
      describeHeaders("request", request.headers)
      const propagates = fiber.getFiberRef(HttpClient.currentTracerPropagation)
      return Effect.tap(send(propagates ? setHeaders(request, toHeaders(span)) : request), (response) => {
        span.attribute("http.response.status_code", response.status)
        describeHeaders("response", response.headers)
      })
    })
  })
