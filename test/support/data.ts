import { Body, type Change, type Entity, FeedConsumer, SnapshotConsumer, StartFrom } from "effect-datareplication"
import * as Chunk from "effect/Chunk"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { until } from "./processes.js"

export const JSON_TYPE = { "content-type": "application/json" }

export const json = (text: string) => Body.fromUtf8(text, "application/json")
export const put = (key: string, text = `"${key}"`): Change => ({ key, body: json(text) })
export const remove = (key: string): Change => ({ key, operation: "DELETE", body: Body.fromUtf8("") })
export const patch = (key: string, text: string, type = "application/merge-patch+json"): Change => (
  { key, operation: "PATCH", body: Body.fromUtf8(text, type) }
)

/** Changes whose bodies are the given texts. */
export const texts = (...bodies: Array<string>): Array<Change> => bodies.map((text) => ({ body: Body.fromUtf8(text) }))

export const numbers = (count: number, from = 0): Array<string> =>
  Array.from({ length: count }, (_, index) => String(from + index))

export const collect = <A, E, R>(stream: Stream.Stream<A, E, R>) => Effect.map(Stream.runCollect(stream), Chunk.toArray)

export const textOf = ({ body }: { readonly body: Body }): string => Effect.runSync(Body.toUtf8(body))

export const bodiesOf = <E, R>(entities: Stream.Stream<Entity<unknown>, E, R>) => collect(Stream.map(entities, textOf))

/** What a stream gave, and the error that it then failed with. */
export const beforeFailure = <A, E, R>(stream: Stream.Stream<A, E, R>) =>
  Effect.suspend(() => {
    const items: Array<A> = []
    return Effect.map(
      Effect.flip(Stream.runForEach(stream, (item) => Effect.sync(() => items.push(item)))),
      (error) => ({ items, error })
    )
  })

export const readFeed = (url: string, start: StartFrom = StartFrom.beginning) =>
  bodiesOf(FeedConsumer.streamEntities(url, start))

export const snapshotEntities = (url: string) =>
  Stream.unwrap(Effect.map(SnapshotConsumer.loadSnapshotIndex(url), SnapshotConsumer.streamEntities))

/** A snapshot's bodies by key. It fails on a repeated key. */
export const readSnapshot = (url: string) =>
  Effect.map(collect(snapshotEntities(url)), (entities) => {
    const records = Object.fromEntries(entities.map((entity) => [entity.header.key, textOf(entity)]))
    if (Object.keys(records).length !== entities.length) throw new Error("the snapshot repeats a key")
    return records
  })

export const textsByKey = (records: Iterable<readonly [string, Body]>) =>
  Object.fromEntries(Array.from(records, ([key, body]) => [key, textOf({ body })]))

/** Waits, in real time, for something that sockets or other fibers bring about. */
export const eventually = <E = never, R = never>(check: Effect.Effect<unknown, E, R> | (() => unknown)) =>
  Effect.flatMap(
    Effect.runtime<R>(),
    (runtime) =>
      Effect.promise(() =>
        until(Effect.isEffect(check) ? () => Effect.runPromise(Effect.provide(check, runtime)) : check, 30)
      )
  )

/** A clock that says what the test sets, and can go back. */
export const clockAt = (now: () => number): Clock.Clock =>
  Object.assign(Clock.make(), { currentTimeMillis: Effect.sync(now), unsafeCurrentTimeMillis: now })

/** A small seeded generator of integers below `bound`. */
export const seededRandom = (seed: number) => {
  let state = Math.imul(seed + 1, 0x9e3779b1)
  return (bound: number): number => {
    state = (Math.imul(state, 1664525) + 1013904223) | 0
    return Math.floor((state >>> 0) / 2 ** 32 * bound)
  }
}
