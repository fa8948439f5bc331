import * as HttpClient from "@effect/platform/HttpClient"
import { expect, it } from "@effect/vitest"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import { directSendOf } from "../../src/http/internal/directTransport.js"

it.effect("sends directly only through the Node transport's own client, and never past a wrapper", () =>
  Effect.gen(function*() {
    const client = yield* HttpClient.HttpClient
    expect(directSendOf(client)).toBeDefined()
    expect(directSendOf(HttpClient.tapRequest(client, () => Effect.void))).toBeUndefined()
    expect(directSendOf({ ...client })).toBeUndefined()
    expect(directSendOf(Object.create(client))).toBeUndefined()
    expect(directSendOf(new Proxy(client, {}))).toBeUndefined()
  }).pipe(Effect.provide(NodeTransport.layer())))
