import { expect, it } from "@effect/vitest"
import { FeedConsumer, FeedProducer, MemoryStore, Metrics, StartFrom } from "effect-datareplication"
import { type Access, jwtAuthorize } from "effect-datareplication/server"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Metric from "effect/Metric"
import * as Redacted from "effect/Redacted"
import * as Stream from "effect/Stream"
import * as TestClock from "effect/TestClock"
import { fetchClients, request, startServer } from "../support/app.js"
import { collect, put } from "../support/data.js"
import { until } from "../support/processes.js"
import { bearer, JWT_SECRET, signToken } from "../support/tokens.js"

const LIVE_READS = [
  `/feed?offset=${"1".padStart(20, "0")}&live=long-poll&timeout=60`,
  "?offset=now&live=long-poll&timeout=60",
  "?offset=-1&live=sse"
]

const ready = jwtAuthorize({ secret: Redacted.make(JWT_SECRET) })
const tokenUntil = (exp: number) => Effect.promise(() => signToken({ streams: ["docs/1"], exp }))
const readersWait = (count: number) =>
  Effect.promise(() => until(() => Effect.runSync(Metric.value(Metrics.liveReaders)).value === count))

const makePublisher = Effect.map(
  FeedProducer.make({ stream: "docs/1" }),
  (producer) => (text: string) => Effect.zipRight(producer.publish(put(text, text)), producer.assignPages)
)

/** A clock that can be set forward without firing a timer, as on a busy server whose timers are late. */
const makeLateClock = () => {
  const time = { now: 0 }
  const clock: Clock.Clock = Object.assign(Clock.make(), { currentTimeMillis: Effect.sync(() => time.now) })
  return { time, clock }
}

it.scoped.each(["as it is", "inside another"])(
  "live reads end with their token, with the hook %s",
  (use) =>
    Effect.gen(function*() {
      const jwt = yield* ready
      const wrapped = (access: Access) =>
        Effect.map(jwt({ ...access }), (isAllowed) => isAllowed || access.stream === "public/news")
      const url = `${yield* startServer({ authorize: use === "as it is" ? jwt : wrapped })}/docs/1`
      yield* (yield* makePublisher)("early")
      const headers = bearer(yield* tokenUntil(10))
      const readAll = Effect.forEach(LIVE_READS, (path) => request("GET", url + path, headers), { concurrency: 3 })
      const reads = yield* Effect.fork(readAll)
      yield* readersWait(3)
      yield* TestClock.adjust("10 seconds")
      expect((yield* reads).map(({ status }) => status)).toEqual([204, 204, 200])
      for (const refused of yield* readAll) {
        expect(refused).toMatchObject({
          status: 401,
          text: "the token has expired\n",
          headers: { "www-authenticate": 'Bearer error="invalid_token"' }
        })
      }
    }).pipe(Effect.provide(MemoryStore.layer))
)

it.scopedLive("a live read whose timer is late is given nothing from after its token", () =>
  Effect.gen(function*() {
    const { clock, time } = makeLateClock()
    const url = `${yield* Effect.withClock(startServer({ authorize: yield* ready }), clock)}/docs/1`
    const publish = yield* makePublisher
    yield* publish("early")
    const headers = bearer(yield* tokenUntil(3600))
    const reads = yield* Effect.fork(
      Effect.forEach(LIVE_READS, (path) => request("GET", url + path, headers), { concurrency: 3 })
    )
    yield* readersWait(3)
    time.now = 3_600_000
    yield* publish("late")
    const [feed, poll, events] = yield* reads
    expect([feed!.status, poll!.status, events!.text.match(/^event: data/gm)?.length]).toEqual([204, 204, 1])
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scopedLive("a read that reaches the store only after its token's end is refused", () =>
  Effect.gen(function*() {
    const { clock, time } = makeLateClock()
    const jwt = yield* ready
    const slow = (access: Access) =>
      Effect.tap(jwt(access), () => {
        time.now = 10_000
      })
    const url = `${yield* Effect.withClock(startServer({ authorize: slow }), clock)}/docs/1`
    yield* (yield* makePublisher)("late")
    const headers = bearer(yield* tokenUntil(10))
    for (const path of ["", "/feed", "/bootstrap", "/summary", ...LIVE_READS]) {
      time.now = 0
      expect([path, (yield* request("GET", url + path, headers)).status]).toEqual([path, 401])
    }
  }).pipe(Effect.provide(MemoryStore.layer)))

it.scopedLive("a follower goes on with a new token after its old one has been refused", () =>
  Effect.gen(function*() {
    const { clock, time } = makeLateClock()
    const jwt = yield* ready
    const fresh = yield* tokenUntil(7200)
    let token = yield* tokenUntil(3600)
    const renewOnRefusal = (access: Access) =>
      Effect.tap(jwt(access), (isAllowed) => {
        if (!isAllowed) token = fresh
      })
    const url = `${yield* Effect.withClock(startServer({ authorize: renewOnRefusal }), clock)}/docs/1/feed`
    const publish = yield* makePublisher
    yield* publish("early")
    const follower = yield* FeedConsumer.streamEntities(url, StartFrom.beginning, { follow: true }).pipe(
      Stream.take(2),
      collect,
      Effect.provide(fetchClients({ authorization: Effect.sync(() => Redacted.make(`Bearer ${token}`)) })),
      Effect.fork
    )
    yield* readersWait(1)
    time.now = 3_600_000
    yield* publish("late")
    expect((yield* follower).map(({ header }) => header.key)).toEqual(["early", "late"])
    expect(token).toBe(fresh)
  }).pipe(Effect.provide(MemoryStore.layer)))
