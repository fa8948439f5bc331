import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import * as Effect from "effect/Effect"
import { readFileSync } from "node:fs"
import { createServer, type Server } from "node:http"
import { createServer as createHttpsServer } from "node:https"
import type { Socket } from "node:net"
import { describe, printable } from "../../internal/safeText.js"
import { IoError } from "./terminal.js"

/** Longer than the minute for which common proxies keep a connection, so that they close it first. */
const KEEP_ALIVE_MILLIS = 65_000

/** An upload is limited by its size and its silences, so Node's five minutes for a whole request are lifted. */
const TIMEOUTS = { keepAliveTimeout: KEEP_ALIVE_MILLIS, headersTimeout: 60_000, requestTimeout: 0 }

/** The names of the PEM files with a certificate and its key. */
export interface TlsFiles {
  readonly cert: string
  readonly key: string
}

const createTlsServer = ({ cert, key }: TlsFiles) =>
  Effect.try({
    try: () => {
      const pem = { cert: readFileSync(cert), key: readFileSync(key) }
      // Node would take an empty file for none, and then fail every handshake.
      if (pem.cert.length === 0 || pem.key.length === 0) throw new Error("a file is empty")
      return createHttpsServer({ ...TIMEOUTS, ...pem })
    },
    catch: (cause) =>
      new IoError({
        message: `--tls-cert and --tls-key take the PEM files of a certificate and of its key, without a passphrase: ${
          printable(describe(cause))
        }`
      })
  })

/** Listens until the scope closes, with TLS if there are files for that. */
export const listen = Effect.fnUntraced(function*(host: string, port: number, idleMillis: number, tls?: TlsFiles) {
  const node: Server = tls ? yield* createTlsServer(tls) : createServer(TIMEOUTS)
  // A quiet socket is closed if its client has stopped reading, which would hold a response for ever, or if it has no
  // request. One that only waits for its answer, as in a long poll, stays open.
  const openRequests = new WeakMap<Socket, number>()
  const track = (socket: Socket, change: number) => openRequests.set(socket, (openRequests.get(socket) ?? 0) + change)
  node.on("request", ({ socket }, response) => {
    track(socket, 1)
    response.once("close", () => track(socket, -1))
  })
  node.setTimeout(idleMillis, (socket: Socket) => {
    const isWaitingForAnswer = socket.writableLength === 0 && Boolean(openRequests.get(socket))
    if (!isWaitingForAnswer) socket.destroy()
  })
  const server = yield* NodeHttpServer.make(() => node, { host, port, backlog: 4096 }).pipe(
    Effect.catchAllDefect((cause) => Effect.fail({ cause })),
    Effect.mapError(({ cause }) => new IoError({ message: printable(`cannot listen: ${describe(cause)}`) }))
  )
  yield* Effect.addFinalizer(() => Effect.sync(() => node.closeAllConnections()))
  return server
})
