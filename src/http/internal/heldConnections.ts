// Over HTTP/1.1 a browser opens six connections to a server, for all of its tabs together. A long poll or an event stream
// holds one, so with six followers every other request to that server would wait until a poll ends.
//
// So a request that the server will hold needs one of a few slots. The slots are Web Locks, which all tabs and workers of
// a page's origin share, and which the browser frees when a tab goes. A follower that gets no slot within a short time
// makes a request that is answered at once, and then tries again. A page that is no secure context has no Web Locks and
// cannot know what its other tabs hold, so it has one slot of its own.
//
// The connections are also shared by all origins of a site, such as two ports of one host, and the locks are not. So
// enough pages can still hold all six. No page can prevent that, but one whose request waits says so.
//
// The state here is the module's, because the connections are the page's and not one client's.
import * as Effect from "effect/Effect"
import * as Fiber from "effect/Fiber"
import { originOf } from "./originOf.js"
import { IN_BROWSER } from "./Reply.js"

/** Two origins then still leave two connections for snapshots, short polls and the application. */
const SLOTS = 2
/** How long a follower waits for a slot, and so how often it asks without one. */
const SLOT_WAIT_MILLIS = 500
/** A request that the server answers at once has probably not been sent if it takes this long. */
const QUEUED_SECONDS = 3

interface Locks {
  request(name: string, options: { signal: AbortSignal }, whileHeld: () => unknown): Promise<unknown>
}

/** What is used of the browser's globals. */
interface Browser {
  readonly navigator?: { readonly locks?: Locks }
  readonly PerformanceObserver?: new(take: (list: { getEntries(): ReadonlyArray<Timing> }) => void) => {
    observe(options: { type: "resource"; buffered: true }): void
    takeRecords(): ReadonlyArray<Timing>
  }
}
type Timing = { readonly name: string; readonly nextHopProtocol?: string }

// The library is compiled without the types of the DOM.
const browser = globalThis as unknown as Browser

/** Gives the protocol of an origin's last answer: empty if the browser hides it, and undefined before the first. */
const watchProtocols = (): (origin: string) => string | undefined => {
  if (!browser.PerformanceObserver) return () => ""
  const protocols = new Map<string | undefined, string>()
  const note = (timings: ReadonlyArray<Timing>) => {
    for (const { name, nextHopProtocol = "" } of timings) {
      const origin = originOf(name)
      // A failed or cached request names no protocol either, and must not erase one that is known.
      if (nextHopProtocol !== "" || !protocols.has(origin)) protocols.set(origin, nextHopProtocol)
    }
  }
  const observer = new browser.PerformanceObserver((list) => note(list.getEntries()))
  observer.observe({ type: "resource", buffered: true })
  return (origin) => {
    note(observer.takeRecords())
    return protocols.get(origin)
  }
}

let protocolOf: ReturnType<typeof watchProtocols> | undefined

/** Undefined while that is not known. An HTTPS server that hides its protocol most likely has HTTP/2. */
const usesHttp1 = (origin: string): boolean | undefined => {
  // No browser speaks HTTP/2 without TLS.
  if (origin.startsWith("http:")) return true
  protocolOf ??= watchProtocols()
  return protocolOf(origin)?.startsWith("http/1")
}

const lastInLine = new Map<string, Promise<unknown>>()

/** Stands in for Web Locks within one page. A request that was aborted still gets its turn, and must pass it on. */
const pageLocks: Locks = {
  request: (name, _, whileHeld) => {
    const turn = Promise.resolve(lastInLine.get(name)).then(whileHeld)
    lastInLine.set(name, turn)
    return turn
  }
}

/** Waits for whichever slot is free first, and keeps it until the scope closes. */
const takeSlot = Effect.fnUntraced(function*(origin: string) {
  const waiting = new AbortController()
  const taken = Effect.unsafeMakeLatch()
  let release: (() => void) | undefined
  yield* Effect.addFinalizer(() =>
    Effect.sync(() => {
      waiting.abort()
      release?.()
    })
  )
  const keepIfFirst = () => {
    if (waiting.signal.aborted) return undefined
    waiting.abort()
    return new Promise<void>((resolve) => {
      release = resolve
      taken.unsafeOpen()
    })
  }
  const locks = browser.navigator?.locks ?? pageLocks
  const slots = locks === pageLocks ? 1 : SLOTS
  for (let slot = 0; slot < slots; slot++) {
    // A request is rejected when it is aborted, or where locks are forbidden. Either way, it gives no slot.
    locks.request(`datareplication ${origin} ${slot}`, { signal: waiting.signal }, keepIfFirst).catch(() => {})
  }
  yield* Effect.timeoutOption(Effect.interruptible(taken.await), SLOT_WAIT_MILLIS)
  waiting.abort()
  return release !== undefined
})

const warnings = new Set<string>()

const warnOnce = (warning: string) =>
  Effect.suspend(() => {
    if (warnings.has(warning)) return Effect.void
    warnings.add(warning)
    return Effect.logWarning(warning)
  })

const warnOfNoSlot = (origin: string) =>
  warnOnce(
    `${origin} is reached over HTTP/1.1, where all tabs share six connections. To leave some free, followers ask for `
      + `changes every ${SLOT_WAIT_MILLIS} ms when they cannot keep one. Serve it over HTTP/2 to get every change at once.`
  )

const warnOfQueue = (origin: string) =>
  warnOnce(
    `A request to ${origin} has had no answer for ${QUEUED_SECONDS} seconds. Unless the server or the network is slow, `
      + "other tabs of this site hold all six connections that HTTP/1.1 allows. Close some, or serve it over HTTP/2."
  )

/** Runs a browser's request that the server answers at once, and warns if it seems to wait for a connection. */
export const warnIfQueued = <A, E>(origin: string, request: Effect.Effect<A, E>): Effect.Effect<A, E> => {
  // A first request to an HTTPS server may be queued too, before the protocol is known.
  const warn = Effect.when(warnOfQueue(origin), () => usesHttp1(origin) !== false)
  const startTimer = Effect.fork(Effect.interruptible(Effect.delay(warn, QUEUED_SECONDS * 1000)))
  return Effect.flatMap(startTimer, (timer) => Effect.ensuring(request, Fiber.interruptFork(timer)))
}

/**
 * Runs a follower's request for news. If `mayHold` is false, a pause has passed, and the request must be one that the
 * server answers at once. That happens only in a browser.
 */
export const withHeldConnection = <A, E>(
  url: string,
  request: (mayHold: boolean) => Effect.Effect<A, E>
): Effect.Effect<A, E> =>
  Effect.suspend(() => {
    const origin = IN_BROWSER ? originOf(url) : undefined
    if (origin === undefined || usesHttp1(origin) === false) return request(true)
    return Effect.scoped(Effect.gen(function*() {
      const hasSlot = yield* takeSlot(origin)
      if (!hasSlot && usesHttp1(origin)) yield* warnOfNoSlot(origin)
      return yield* request(hasSlot)
    }))
  })
