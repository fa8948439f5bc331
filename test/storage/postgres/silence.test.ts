import { once } from "node:events"
import { type AddressInfo, connect, createServer, type Socket } from "node:net"
import { expect, it, onTestFinished } from "vitest"
import { serveInTest } from "../../support/cleanup.js"
import { Cluster } from "../../support/postgres.js"
import { until } from "../../support/processes.js"

/** Passes connections on to a port. While it is cut, it drops all bytes and closes nothing, as a lost host does. */
const lossyLink = async (port: number) => {
  const sockets: Array<Socket> = []
  const link = { isCut: false, port: 0 }
  const pass = (from: Socket, to: Socket) => {
    sockets.push(from)
    from.on("data", (bytes) => link.isCut || to.write(bytes)).on("error", () => {})
    from.on("close", () => link.isCut || to.destroy())
  }
  const server = createServer({ allowHalfOpen: true }, (near) => {
    const far = connect(port, "127.0.0.1")
    pass(near, far)
    pass(far, near)
  })
  await once(server.listen(0, "127.0.0.1"), "listening")
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  return Object.assign(link, { port: (server.address() as AddressInfo).port })
}

it("a database that goes silent gives 503, and the node recovers", async () => {
  const cluster = await Cluster.create()
  onTestFinished(() => cluster.destroy())
  const link = await lossyLink(cluster.port)
  const node = await serveInTest("--store", `postgres://postgres@127.0.0.1:${link.port}/postgres`)
  const url = `${node.url}/a/b`
  const headers = { "content-type": "text/plain" }
  await fetch(url, { method: "PUT", headers, body: "before " })
  // Fills the pool, so that the requests below get connections that were open before the cut.
  await Promise.all(Array.from({ length: 20 }, async () => (await fetch(url)).text()))

  link.isCut = true
  for (const answer of await Promise.all([fetch(url), fetch(url, { method: "POST", headers, body: "refused " })])) {
    expect([answer.status, answer.headers.get("retry-after")]).toEqual([503, "1"])
  }

  link.isCut = false
  await until(async () => (await fetch(url, { method: "POST", headers, body: "after" })).ok)
  expect(await (await fetch(url)).text()).toBe("before after")
})
