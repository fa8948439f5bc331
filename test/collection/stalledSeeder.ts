// A process that begins a seed in the store that its argument names, and never ends it.
import { Collection, type Store } from "effect-datareplication"
import { PostgresStore } from "effect-datareplication/postgres"
import { SqliteStore } from "effect-datareplication/sqlite"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Redacted from "effect/Redacted"
import * as Schema from "effect/Schema"
import * as Stream from "effect/Stream"

const place = process.argv[2]!
const store: Layer.Layer<Store, unknown> = place.startsWith("postgres:")
  ? PostgresStore.layer({ url: Redacted.make(place) })
  : SqliteStore.layer({ filename: place })
const Items = Collection.make({
  stream: "a/b",
  schema: Schema.Struct({ id: Schema.Number, by: Schema.String }),
  key: "id"
})
const seed = Stream.concat(Stream.map(Stream.range(1, 100), (id) => ({ id, by: "killed" })), Stream.never)

await Effect.runPromise(Layer.launch(Layer.provide(Items.layerPublisher({ seed, maxPageEntities: 10 }), store)))
