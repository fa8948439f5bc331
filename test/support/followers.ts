import { type Body, FeedConsumer, StartFrom, StreamClient } from "effect-datareplication"
import * as Effect from "effect/Effect"
import * as Scope from "effect/Scope"
import * as Stream from "effect/Stream"
import { readFileSync } from "node:fs"
import { startManualNginx } from "./daemons.js"
import { eventually, put, textOf } from "./data.js"
import { serve } from "./processes.js"

/**
 * Followers of `a/b` behind nginx, which count the entities or messages that they get. `append` adds one, and gives the
 * number of requests that the server has answered for all to have it.
 */
export const followersBehindNginx = Effect.fnUntraced(
  function*(count: number, protocol: "feed" | "stream", ...flags: Array<string>) {
    const scope = yield* Effect.scope
    const atEnd = (stop: () => Promise<unknown>) => Effect.runSync(Scope.addFinalizer(scope, Effect.promise(stop)))
    const server = yield* Effect.promise(() => serve("--store", "memory", ...flags))
    const direct = `${server.url}/a/b`
    atEnd(() => server.child.stop())
    const { folder, port } = yield* Effect.promise(() =>
      startManualNginx(Number(new URL(server.url).port), flags.includes("--cache-live"), atEnd)
    )
    const url = `http://127.0.0.1:${port}/a/b`
    const seen = Array.from({ length: count }, (): Array<string> => [])
    let appended = 0
    const originReads = () => readFileSync(`${folder}/access.log`, "utf8").match(/^(?!HIT)\S+ \d+ GET/gm)?.length ?? 0
    const append = Effect.gen(function*() {
      const before = originReads()
      yield* StreamClient.publish(direct, [put("key", String(appended++))])
      yield* eventually(() => seen.every(({ length }) => length >= appended))
      // Lets every follower ask again.
      yield* Effect.sleep(300 + count)
      return originReads() - before
    })
    yield* StreamClient.create(direct, { contentType: "application/json" })
    const bodies: Stream.Stream<Body, unknown, FeedConsumer | StreamClient> = protocol === "feed"
      ? Stream.map(
        FeedConsumer.streamEntities(`${url}/feed`, StartFrom.beginning, { follow: true }),
        ({ body }) => body
      )
      : Stream.mapConcat(StreamClient.read(url, { live: "long-poll" }), ({ messages }) => messages)
    for (const own of seen) {
      yield* Effect.forkScoped(Stream.runForEach(bodies, (body) => Effect.sync(() => own.push(textOf({ body })))))
    }
    yield* append
    return { append, seen, url, direct }
  }
)
