import * as HttpClient from "@effect/platform/HttpClient"
import { RequestError } from "@effect/platform/HttpClientError"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import { MemoryStore } from "effect-datareplication"
import * as Clock from "effect/Clock"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import { type Repositories, repositories, storeContext } from "../../src/storage/internal/storeServices.js"

/** A clock that moves only when it is told to. `TestClock` waits in real time at each move, which is too slow here. */
export const makeVirtualClock = () => {
  let now = 1_700_000_000_000
  const timers = new Set<{ readonly due: number; readonly wake: () => void }>()
  const sleep = (duration: Duration.Duration) =>
    Effect.async<void>((resume) => {
      const timer = { due: now + Duration.toMillis(duration), wake: () => resume(Effect.void) }
      timers.add(timer)
      return Effect.sync(() => timers.delete(timer))
    })
  return {
    clock: Object.assign(Clock.make(), {
      sleep,
      currentTimeMillis: Effect.sync(() => now),
      unsafeCurrentTimeMillis: () => now
    }),
    advance: (millis: number) => {
      now += millis
      for (const timer of [...timers].filter(({ due }) => due <= now)) {
        timers.delete(timer)
        timer.wake()
      }
    }
  }
}

type Services = Record<string, Record<string, unknown>>
type Operation = (...args: Array<unknown>) => Effect.Effect<unknown>
/** Every write so far. Replaying them gives the store back. */
export type Backup = ReadonlyArray<readonly [service: string, operation: string, args: Array<unknown>]>

/** A memory store that can go back to a backup under its running users, as a database does in a lossy failover. */
export const makeRestorableStore = Effect.gen(function*() {
  const empty = Effect.provide(repositories, MemoryStore.layer)
  const first = yield* empty
  let disk = first as unknown as Services
  let writes: Array<Backup[number]> = []
  const call = (service: string, name: string, args: Array<unknown>) =>
    Effect.suspend(() => {
      if (/^(append|save|remove)/.test(name)) writes.push([service, name, args])
      const operation = disk[service]![name]
      return Effect.isEffect(operation) ? operation as Effect.Effect<unknown> : (operation as Operation)(...args)
    })
  const forwarded = Object.entries(disk).map(([service, operations]) => [
    service,
    service === "coordinator" ? operations : Object.fromEntries(
      Object.entries(operations).map(([name, operation]) => [
        name,
        Effect.isEffect(operation) ? call(service, name, []) : (...args: Array<unknown>) => call(service, name, args)
      ])
    )
  ])
  const store: Repositories = Object.fromEntries(forwarded)
  return {
    store,
    context: storeContext(store),
    backup: (): Backup => [...writes],
    restore: (backup: Backup) =>
      Effect.map(empty, (fresh) => {
        disk = fresh as unknown as Services
        writes = []
        for (const write of backup) Effect.runSync(call(...write))
      })
  }
})

/** What the way between client and server may do. */
export interface Weather {
  readonly oneIn: (odds: number) => boolean
  readonly random: (bound: number) => number
  readonly pause: Effect.Effect<void>
  readonly onHeaderFault: () => void
}

const FRAGILE = /^(link|feed-.*|stream-.*)$/

/** A CDN that keeps what it may, live answers too, and is never purged, on a network that loses answers, parts of them and headers, and rewrites some. */
export const behindCdn = (origin: HttpClient.HttpClient, { oneIn, onHeaderFault, pause, random }: Weather) => {
  const cache = new Map<string, { status: number; headers: Record<string, string>; body: ArrayBuffer; until: number }>()
  return HttpClient.make((request, url) =>
    Effect.gen(function*() {
      const lost = () => new RequestError({ request, reason: "Transport" })
      yield* pause
      let answer = request.method === "GET" ? cache.get(url.href) : undefined
      if (!answer || answer.until <= (yield* Clock.currentTimeMillis)) {
        const response = yield* origin.execute(request)
        const seconds = Number(/max-?age=(\d+)/.exec(response.headers["cache-control"] ?? "")?.[1] ?? 0)
        answer = {
          status: response.status,
          headers: response.headers,
          body: yield* response.arrayBuffer,
          until: (yield* Clock.currentTimeMillis) + seconds * 1000
        }
        if (request.method === "GET") cache.set(url.href, answer)
      }
      yield* pause
      if (oneIn(10)) return yield* lost()
      const { body, status } = answer
      const headers = { ...answer.headers }
      const fragile = Object.keys(headers).filter((name) => FRAGILE.test(name))
      if (fragile.length > 0 && oneIn(4)) {
        const name = random(2) === 0 && headers["link"] ? "link" : fragile[random(fragile.length)]!
        const value = headers[name]!
        if (random(2) === 0) delete headers[name]
        else {
          headers[name] = name === "link"
            ? value.split(",")[0]!
            : value.replace(/\d$/, (digit) => `${(+digit + 1) % 10}`)
        }
        onHeaderFault()
      }
      const cut = oneIn(10) ? random(body.byteLength) : undefined
      const chunks = [new Uint8Array(body, 0, cut)]
      const stream = new ReadableStream(
        {
          pull: (out) => {
            if (chunks.length > 0) out.enqueue(chunks.pop())
            else if (cut === undefined) out.close()
            else out.error(lost())
          }
        },
        { highWaterMark: 0 }
      )
      return HttpClientResponse.fromWeb(request, new Response(status === 204 ? null : stream, { status, headers }))
    })
  )
}
