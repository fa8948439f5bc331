import { describe, expect, it } from "@effect/vitest"
import { once } from "node:events"
import { readFileSync } from "node:fs"
import { connect } from "node:net"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { JSON_TYPE, numbers } from "../support/data.js"
import { type Served, until } from "../support/processes.js"

describe("the server's memory", () => {
  const MIB = 1024 * 1024
  const megabytes = ({ child }: Served, field: string) =>
    Number(new RegExp(`${field}:\\s+(\\d+)`).exec(readFileSync(`/proc/${child.process.pid}/status`, "utf8"))![1]) / 1024

  it("stays small for deep JSON and for an event of short lines", async () => {
    const server = await serveInTest("--store", "memory")
    const url = `${server.url}/a/b`
    const before = megabytes(server, "VmHWM")
    expect((await fetch(url, { method: "PUT", headers: JSON_TYPE, body: "[".repeat(30 * MIB) })).status).toBe(400)
    await fetch(url, {
      method: "PUT",
      headers: { "content-type": "text/plain", "stream-closed": "true" },
      body: "\n".repeat(32 * MIB)
    })
    let length = 0
    for await (const piece of (await fetch(`${url}?offset=-1&live=sse`)).body!) length += piece.length
    expect([length > 6 * 32 * MIB, megabytes(server, "VmHWM") - before < 250]).toEqual([true, true])
  })

  it("holds one copy of a large page for all its stalled readers", async () => {
    const server = await serveInTest("--store", scratchFile("store.db"))
    const url = `${server.url}/a/b`
    const body = `--e\r\nContent-ID: a\r\nOperation-Type: PUT\r\nEntity-Key: a\r\n\r\n${"x".repeat(24 * MIB)}\r\n--e--`
    await fetch(url, { method: "PUT" })
    await fetch(`${url}/feed`, { method: "POST", headers: { "content-type": "multipart/mixed; boundary=e" }, body })
    const stall = async (target: string) => {
      const socket = connect(Number(new globalThis.URL(url).port), "127.0.0.1").on("error", () => {})
      socket.write(`GET ${target.slice(server.url.length)} HTTP/1.1\r\nHost: localhost\r\n\r\n`)
      return once(socket, "readable")
    }
    const stallMany = async (target: string) => {
      await stall(target)
      const before = megabytes(server, "VmRSS")
      for (const _ of numbers(15)) await stall(target)
      expect(megabytes(server, "VmRSS") - before).toBeLessThan(100)
    }
    for (const path of ["/feed", "?offset=-1", "/bootstrap"]) await stallMany(url + path)
    await until(async () => (await fetch(`${url}/snapshot`, { method: "POST" })).ok)
    await stallMany((await (await fetch(`${url}/snapshot`)).json() as { pages: [string] }).pages[0])
  })
})
