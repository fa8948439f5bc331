import { once } from "node:events"
import { createServer, type IncomingMessage, request } from "node:http"
import { type AddressInfo, connect, type Server, type Socket } from "node:net"
import { onTestFinished } from "vitest"

/** Listens on loopback until the test ends, and gives the port. */
export const listenInTest = async (server: Server): Promise<number> => {
  const sockets: Array<Socket> = []
  server.on("connection", (socket) => sockets.push(socket.on("error", () => {})))
  onTestFinished(() => {
    server.close()
    sockets.forEach((socket) => socket.destroy())
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  return (server.address() as AddressInfo).port
}

/** A proxy that takes every host to be one port of loopback. With a `login`, it answers 407 to anyone else. */
export const startProxy = async (port: number, login?: string) => {
  const requests: Array<IncomingMessage> = []
  const tunnelled: Array<Buffer> = []
  const admits = (incoming: IncomingMessage) => {
    requests.push(incoming)
    return login === undefined || incoming.headers["proxy-authorization"] === `Basic ${btoa(login)}`
  }
  const server = createServer((incoming, response) => {
    if (!admits(incoming)) return response.writeHead(407).end()
    const { pathname, search } = new URL(incoming.url!)
    const { headers, method } = incoming
    const onward = request({ host: "127.0.0.1", port, path: pathname + search, method, headers }, (answer) => {
      answer.pipe(response.writeHead(answer.statusCode!, answer.rawHeaders))
    })
    return incoming.pipe(onward.on("error", () => response.destroy()))
  }).on("connect", (incoming, socket) => {
    if (!admits(incoming)) return socket.end("HTTP/1.1 407 Who\r\n\r\n")
    socket.write("HTTP/1.1 200 OK\r\n\r\n")
    socket.on("data", (chunk) => tunnelled.push(chunk))
    return socket.pipe(connect(port, "127.0.0.1").on("error", () => socket.destroy())).pipe(socket)
  })
  return { address: `127.0.0.1:${await listenInTest(server)}`, requests, tunnelled }
}
