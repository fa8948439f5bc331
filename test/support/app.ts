import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as FetchHttpClient from "@effect/platform/FetchHttpClient"
import {
  type ClientOptions,
  FeedConsumer,
  type FeedConsumerOptions,
  Replicator,
  SnapshotConsumer,
  type SnapshotConsumerOptions,
  StreamClient
} from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import { ReplicationServer, type ServerOptions } from "effect-datareplication/server"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Schedule from "effect/Schedule"
import { createServer, type IncomingMessage, type Server, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"

const urlOf = (server: Server) => `http://127.0.0.1:${(server.address() as AddressInfo).port}`

/** Serves the store in the context over real HTTP, and gives the base URL. */
export const startServer = Effect.fnUntraced(function*(options: ServerOptions = {}, port = 0) {
  const node = createServer()
  const server = yield* NodeHttpServer.make(() => node, { host: "127.0.0.1", port })
  yield* Effect.addFinalizer(() => Effect.sync(() => node.closeAllConnections()))
  yield* server.serve(yield* ReplicationServer.router(options))
  return urlOf(node)
})

export interface Scripted {
  readonly url: string
  readonly requests: Array<IncomingMessage>
  /** The responses whose connections are still open. */
  readonly open: Set<ServerResponse>
}

/** A server that answers as the test says. `nth` counts the requests with this method and path, from 1. */
export const scriptedServer = (answer: (request: IncomingMessage, response: ServerResponse, nth: number) => unknown) =>
  Effect.gen(function*() {
    const requests: Array<IncomingMessage> = []
    const open = new Set<ServerResponse>()
    const server = createServer((request, response) => {
      requests.push(request)
      open.add(response.on("close", () => open.delete(response)))
      answer(
        request,
        response,
        requests.filter(({ method, url }) => method === request.method && url === request.url).length
      )
    })
    yield* Effect.acquireRelease(
      Effect.async<void>((resume) => {
        server.listen(0, "127.0.0.1", () => resume(Effect.void))
      }),
      () => Effect.sync(() => server.close().closeAllConnections())
    )
    return { url: urlOf(server), requests, open } satisfies Scripted
  })

/** All four clients. They retry at once, so that tests need not wait. */
export const clients = (options: ClientOptions & FeedConsumerOptions & SnapshotConsumerOptions = {}) => {
  const all = { retry: Schedule.recurs(3), ...options }
  return Layer.mergeAll(
    FeedConsumer.layer(all),
    SnapshotConsumer.layer(all),
    StreamClient.layer(all),
    Replicator.layer(all)
  )
}

export const fetchClients = (options?: Parameters<typeof clients>[0]) =>
  Layer.provideMerge(clients(options), FetchHttpClient.layer)

export interface Answered {
  readonly status: number
  readonly headers: Record<string, string>
  readonly text: string
}

/** One plain request, with no redirect followed. */
export const request = (
  method: string,
  url: string,
  headers: Record<string, string> = {},
  body: string | Uint8Array | null = null
): Effect.Effect<Answered> =>
  Effect.promise(async (signal) => {
    const response = await fetch(url, { method, headers, body, redirect: "manual", signal })
    return { status: response.status, headers: Object.fromEntries(response.headers), text: await response.text() }
  })

export const statusOf = (...args: Parameters<typeof request>) => Effect.map(request(...args), ({ status }) => status)

export const linkOf = ({ headers }: Answered, relation: string): string | undefined =>
  new RegExp(`<([^>]*)>; rel=${relation}`).exec(headers["link"] ?? "")?.[1]

export const TRANSPORTS = [
  ["fetch", FetchHttpClient.layer],
  ["node:http", NodeHttpClient.layer],
  ["undici", NodeHttpClient.layerUndici],
  ["NodeTransport", NodeTransport.layer()]
] as const
