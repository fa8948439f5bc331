import { once } from "node:events"
import * as Http from "node:http"
import * as Https from "node:https"
import * as Net from "node:net"
import type { Duplex } from "node:stream"
import * as Tls from "node:tls"
import type { StartRequest } from "../../http/node/nodeClient.js"
import { describe } from "../../internal/safeText.js"
import { ProxyFailure } from "./ProxyFailure.js"
import type { ProxyServer } from "./proxySettings.js"

// A request for an http URL is sent to the proxy, with the whole URL as its target. For an https URL the proxy is asked
// for a tunnel, and the request goes through TLS inside it. Node 20's agents do neither. https-proxy-agent passes a
// refused tunnel off as the server's own answer, and its debug output has the proxy's password.

const HANDSHAKE_SECONDS = 30

const authorityOf = (host: string, port: number) => `${Net.isIPv6(host) ? `[${host}]` : host}:${port}`
/** TLS names no server that is given by its address. */
const serverNameOf = (host: string) => Net.isIP(host) === 0 ? { servername: host } : {}

const askForTunnel = async (proxy: ProxyServer, socket: Net.Socket, authority: string) => {
  const headers = { host: authority, connection: "keep-alive", ...proxy.headers }
  const request = Http.request({ method: "CONNECT", path: authority, headers, createConnection: () => socket })
  const [{ statusCode }] = await once(request.end(), "connect")
  if (statusCode < 200 || statusCode >= 300) throw ProxyFailure.refused(proxy, authority, statusCode)
}

/** The connections to one proxy, which are kept for later requests. */
export class ProxyConnections {
  /** Those that no agent has been given yet. */
  readonly #opening = new Set<Net.Socket>()
  readonly #forwarding = new Http.Agent({ keepAlive: true })
  readonly #tunnelling = new Https.Agent({ keepAlive: true })

  constructor(private readonly proxy: ProxyServer) {
    connectWith(this.#forwarding, () => this.#open(undefined))
    connectWith(this.#tunnelling, async (host, port) => {
      const socket = await this.#open(authorityOf(host, port))
      return Tls.connect({ socket, host, ...serverNameOf(host) })
    })
  }

  /** How a request for a URL is started. */
  to(url: URL): StartRequest {
    if (url.protocol === "https:") {
      return (options, onResponse) => Https.request(url, { ...options, agent: this.#tunnelling }, onResponse)
    }
    return ({ headers, method }, onResponse) => {
      const request = Http.request({
        agent: this.#forwarding,
        host: this.proxy.host,
        port: this.proxy.port,
        method,
        path: url.origin + url.pathname + url.search,
        headers: { host: url.host, ...headers, ...this.proxy.headers }
      }, (message) => {
        if (message.statusCode === 407) request.destroy(ProxyFailure.refused(this.proxy, url.host, 407))
        else onResponse(message)
      })
      return request
    }
  }

  /** Ends every connection. */
  close(): void {
    for (const each of [...this.#opening, this.#forwarding, this.#tunnelling]) each.destroy()
  }

  async #open(tunnelTo: string | undefined): Promise<Net.Socket> {
    const { host, port, usesTls } = this.proxy
    const socket = usesTls ? Tls.connect({ host, port, ...serverNameOf(host) }) : Net.connect({ host, port })
    // An error reaches whoever uses the socket at the time. Between two users it must not end the process.
    socket.setNoDelay().on("error", () => {})
    const timer = setTimeout(
      () => socket.destroy(new Error(`no answer within ${HANDSHAKE_SECONDS} seconds`)),
      HANDSHAKE_SECONDS * 1000
    ).unref()
    this.#opening.add(socket)
    try {
      await once(socket, usesTls ? "secureConnect" : "connect")
      if (tunnelTo !== undefined) await askForTunnel(this.proxy, socket, tunnelTo)
      return socket
    } catch (cause) {
      socket.destroy()
      throw cause instanceof ProxyFailure ? cause : ProxyFailure.unreachable(this.proxy, describe(cause), cause)
    } finally {
      clearTimeout(timer)
      this.#opening.delete(socket)
    }
  }
}

/** Has an agent get its sockets from `connect`. Node documents this member, but its types for Node 20 lack it. */
const connectWith = (agent: Http.Agent, connect: (host: string, port: number) => Promise<Duplex>) =>
  Object.assign(agent, {
    createConnection: (to: { host: string; port: number }, done: (error: unknown, socket?: Duplex) => void) => {
      connect(to.host, to.port).then((socket) => done(null, socket), done)
    }
  })
