import { once } from "node:events"
import { connect, type Socket } from "node:net"
import { join } from "node:path"
import { setTimeout as sleep } from "node:timers/promises"
import { runCli, serve } from "../support/processes.js"
import { recordOf, servedBy, withFolder, withServers } from "./fixtures.js"
import { compare, type Row } from "./measure.js"

// The load comes from bare sockets, so that the client takes as little of the two cores as it can.

const LOAD_SECONDS = 2
const scratch = Buffer.alloc(4 * 1024 * 1024)

const open = async (url: URL, onBytes: (bytes: Buffer) => void): Promise<Socket> => {
  const callback = (length: number) => (onBytes(scratch.subarray(0, length)), true)
  const socket = connect({
    host: url.hostname,
    port: Number(url.port),
    noDelay: true,
    onread: { buffer: scratch, callback }
  })
  await once(socket, "connect")
  return socket
}

const requestOf = (method: string, url: URL, body?: Buffer) =>
  Buffer.concat([
    Buffer.from(`${method} ${url.pathname}${url.search} HTTP/1.1\r\nHost: ${url.host}\r\n`),
    body
      ? Buffer.from(`Content-Type: application/json\r\nContent-Length: ${body.length}\r\n\r\n${body}`)
      : Buffer.from("\r\n")
  ])

/** Repeats a request on each connection for a fixed time, and gives the successful answers a second. */
const load = async (url: URL, request: Buffer, connections: number) => {
  let answered = 0
  const start = performance.now()
  await Promise.all(Array.from({ length: connections }, async () => {
    let bodyLeft = 0
    const socket: Socket = await open(url, (bytes) => {
      if (bodyLeft === 0) {
        const head = bytes.toString("latin1", 0, bytes.indexOf("\r\n\r\n") + 4)
        if (!head.startsWith("HTTP/1.1 20")) throw new Error(head)
        bodyLeft = head.length + Number(/content-length: (\d+)/i.exec(head)?.[1] ?? 0)
      }
      if ((bodyLeft -= bytes.length) > 0) return
      answered++
      if (performance.now() - start < LOAD_SECONDS * 1000) socket.write(request)
      else socket.destroy()
    })
    socket.write(request)
    await once(socket, "close")
  }))
  return answered * 1000 / (performance.now() - start)
}

let streams = 0
const newStream = async (base: string) => {
  const url = new URL(`${base}/bench/stream-${streams++}`)
  await fetch(url, { method: "PUT", headers: { "content-type": "application/json" } })
  return url
}

const appendRate = async (base: string) => {
  const url = await newStream(base)
  return load(url, requestOf("POST", url, recordOf(0)), 64)
}

const READERS = 500
const MESSAGES = 30

/** The 99th percentile, in milliseconds, from sending an append to its arrival at each reader of an event stream. */
const deliveryTime = async (base: string) => {
  const url = await newStream(base)
  const live = new URL("?offset=-1&live=sse", url)
  const delays: Array<number> = []
  let marker = "upToDate"
  let sentAt = 0
  let waiting = READERS
  let onAll = () => {}
  const allArrived = () => new Promise<void>((resolve) => {
    onAll = resolve
  })
  let arrived = allArrived()
  const readers = await Promise.all(Array.from({ length: READERS }, async () => {
    let seen = ""
    const socket = await open(live, (bytes) => {
      if (seen === marker || !bytes.includes(marker)) return
      seen = marker
      if (sentAt > 0) delays.push(performance.now() - sentAt)
      if (--waiting === 0) onAll()
    })
    socket.write(requestOf("GET", live))
    return socket
  }))
  const writer = await open(url, () => {})
  for (let message = 0; message < MESSAGES; message++) {
    await arrived
    await sleep(20)
    const record = recordOf(message)
    ;[marker, waiting, arrived, sentAt] = [record.toString("latin1", 0, 20), READERS, allArrived(), performance.now()]
    writer.write(requestOf("POST", url, record))
  }
  await arrived
  for (const socket of [writer, ...readers]) socket.destroy()
  return delays.toSorted((a, b) => a - b)[Math.floor(delays.length * 0.99)]!
}

const REFERENCE = "@durable-streams/server"

export const benchStreams = (): Promise<Array<Row>> =>
  withFolder((folder) =>
    withServers(
      [serve("--store", join(folder, "store.db")), servedBy("referenceServer.ts", folder)],
      async (ours, peer) => [
        ...await compare("Durable HTTP appends, 64 connections", "appends/s", () => appendRate(ours.url), [
          { name: REFERENCE, target: 5, run: () => appendRate(peer.url) }
        ]),
        ...await compare("Append to delivery, 500 readers, p99", "ms", () => deliveryTime(ours.url), [
          { name: REFERENCE, target: 2, run: () => deliveryTime(peer.url) }
        ], { better: "lower" })
      ]
    )
  )

export const benchSealedPage = (): Promise<Array<Row>> =>
  withFolder((folder) =>
    withServers([serve("--store", join(folder, "store.db"))], async ({ url }) => {
      await runCli(
        ["publish", `${url}/bench/pages`],
        Array.from({ length: 5000 }, (_, index) => recordOf(index)).join("\n")
      )
      const { headers } = await fetch(`${url}/bench/pages/feed`, { method: "HEAD" })
      const page = new URL(/<([^>]*)>; rel=prev/.exec(headers.get("link")!)![1]!)
      return withServers([servedBy("bufferServer.ts", page.href)], (plain) => {
        const copy = new URL(plain.url)
        return compare("Serve a sealed 1 MB page", "pages/s", () => load(page, requestOf("GET", page), 8), [
          { name: "node:http", target: 0.8, run: () => load(copy, requestOf("GET", copy), 8) }
        ])
      })
    })
  )
