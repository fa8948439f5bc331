import { Socket } from "node:net"

/** The sockets of one pool. A host that vanishes resets none of them, so their statements would wait for ever. */
export interface Sockets {
  /** The driver's `stream` option. */
  readonly open: () => Socket
  /** Gives a function that ends every socket that has received nothing since this call. */
  readonly watch: () => () => void
}

const KEEP_ALIVE_MILLIS = 10_000

/** Starts with no socket. */
export const makeSockets = (): Sockets => {
  const sockets = new Set<Socket>()
  return {
    open: () => {
      const socket = new Socket().setKeepAlive(true, KEEP_ALIVE_MILLIS)
      sockets.add(socket)
      return socket.once("close", () => sockets.delete(socket))
    },
    watch: () => {
      const before = Array.from(sockets, (socket) => [socket, socket.bytesRead] as const)
      return () => {
        for (const [socket, bytesRead] of before) {
          if (socket.bytesRead !== bytesRead) continue
          socket.destroy(Object.assign(new Error("it has stopped answering"), { code: "ETIMEDOUT" }))
        }
      }
    }
  }
}
