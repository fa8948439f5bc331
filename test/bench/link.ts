import { once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"

/** A loopback proxy that holds what a server sends to a bandwidth, delays both directions, and counts the server's bytes. */
export const withLink = async <A>(
  target: () => string,
  { bitsPerSecond = Infinity, roundTripMillis = 0 },
  use: (link: { readonly url: string; readonly takeBytes: () => number }) => Promise<A>
): Promise<A> => {
  let bytes = 0
  let freeAt = 0
  const sockets = new Set<Socket>()
  const relay = (from: Socket, to: Socket, isDown: boolean) => {
    let sent = Promise.resolve()
    const at = (time: number, step: () => unknown) => {
      sent = sent.then(async () => {
        const wait = time - performance.now()
        if (wait > 0) await new Promise((done) => setTimeout(done, wait))
        step()
      })
    }
    sockets.add(from.setNoDelay().on("error", () => {}))
    from.on("data", (chunk) => {
      if (isDown) bytes += chunk.length
      if (isDown) freeAt = Math.max(freeAt, performance.now()) + chunk.length * 8000 / bitsPerSecond
      // As a full window would, this holds the sender back.
      if (isDown && freeAt > performance.now() + 100) {
        from.pause()
        setTimeout(() => from.resume(), freeAt - performance.now() - 50)
      }
      void at((isDown ? freeAt : performance.now()) + roundTripMillis / 2, () => to.write(chunk))
    })
    from.on("close", () => at(0, () => to.end()))
  }
  const proxy = createServer((client) => {
    const server = connect(Number(new URL(target()).port), "127.0.0.1")
    relay(client, server, false)
    relay(server, client, true)
  })
  await once(proxy.listen(0, "127.0.0.1"), "listening")
  const takeBytes = () => {
    const taken = bytes
    bytes = 0
    return taken
  }
  try {
    return await use({ url: `http://127.0.0.1:${(proxy.address() as AddressInfo).port}`, takeBytes })
  } finally {
    sockets.forEach((socket) => socket.destroy())
    proxy.close()
  }
}
