import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as Context from "effect/Context"
import type * as Effect from "effect/Effect"
import * as FiberRef from "effect/FiberRef"
import * as Option from "effect/Option"

/** `NodeHttpClient.UndiciRequestOptions`, by its key, because a browser cannot load that module. */
const UndiciOptions = Context.GenericTag<{ readonly reset?: boolean }>(
  "@effect/platform-node/NodeHttpClient/undiciOptions"
)

const given = <I, S>(context: Context.Context<never>, tag: Context.Tag<I, S>) =>
  Option.getOrUndefined(Context.getOption(context, tag))

/** Left to itself, fetch would follow redirects with all headers but one, and not say where it ended up. */
const withManualRedirects = (context: Context.Context<never>) =>
  Context.add(context, FetchHttpClient.RequestInit, {
    ...given(context, FetchHttpClient.RequestInit),
    redirect: "manual"
  })

/** undici closes its connection after a HEAD, which would cost a crawl one handshake for every page. */
const withKeptConnection = (context: Context.Context<never>) =>
  Context.add(context, UndiciOptions, { reset: false, ...given(context, UndiciOptions) })

/** Adjusts the transport for one request. It runs in the client's own context, so the user's other options stay. */
export const setTransportOptions = ({ method }: HttpClientRequest): Effect.Effect<void> =>
  FiberRef.update(
    FiberRef.currentContext,
    (context) => withManualRedirects(method === "HEAD" ? withKeptConnection(context) : context)
  )
