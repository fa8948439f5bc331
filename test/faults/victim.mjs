// Works on a SQLite store and kills itself right after the nth call of one repository operation.
// Arguments: the file, the operation as Tag.name, and n. It prints each batch that is acknowledged.
import * as Library from "effect-datareplication"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as DateTime from "effect/DateTime"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { writeSync } from "node:fs"

const { Body, Compaction, FeedProducer, SnapshotProducer } = Library
const [filename, target, nth] = process.argv.slice(2)
const [tag, operation] = target.split(".")
const options = { stream: "a/b", maxPageEntities: 4, foldBufferBytes: 1500, trim: true }
const recordsOf = (batch) =>
  Array.from({ length: 10 }, (_, index) => ({
    key: `${batch * 10 + index}`,
    body: Body.fromUtf8("x"),
    lastModified: DateTime.unsafeMake(0)
  }))

const work = Effect.gen(function*() {
  const [feed, snapshots] = [yield* FeedProducer.make(options), yield* SnapshotProducer.make(options)]
  for (const batch of [0, 1, 2]) {
    yield* feed.publishAll(recordsOf(batch))
    writeSync(1, `${batch}\n`)
    yield* feed.assignPages
    yield* batch === 0 ? snapshots.produce(Stream.fromIterable(recordsOf(0))) : Compaction.run("a/b", options)
  }
})

let calls = 0
const dying = (service) => ({
  ...service,
  [operation]: (...args) =>
    Effect.tap(service[operation](...args), () => ++calls === Number(nth) && process.kill(process.pid, "SIGKILL"))
})
await Effect.runPromise(
  work.pipe(Effect.updateService(Reflect.get(Library, tag), dying), Effect.provide(SqliteStore.layer({ filename })))
)
