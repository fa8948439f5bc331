// Runs both services, each with its own database, and with HTTP between them. Run: npx tsx docs/examples/shop/main.ts
import { FetchHttpClient, HttpServer } from "@effect/platform"
import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
import { SqliteClient } from "@effect/sql-sqlite-node"
import { Console, Effect, Layer, ManagedRuntime } from "effect"
import { ReplicationServer } from "effect-datareplication/server"
import { SqliteStore } from "effect-datareplication/sqlite"
import { createServer } from "node:http"
import { CatalogLive, launch } from "./catalog.js"
import { checkoutLive, quote } from "./checkout.js"

const catalog = ManagedRuntime.make(
  Layer.merge(CatalogLive, ReplicationServer.layer()).pipe(
    Layer.provideMerge(SqliteStore.layer({ filename: ":memory:" })),
    Layer.provideMerge(NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 0 }))
  )
)
const url = await catalog.runPromise(HttpServer.addressFormattedWith(Effect.succeed))
const checkout = ManagedRuntime.make(
  Layer.provide(checkoutLive(url), [SqliteClient.layer({ filename: ":memory:" }), FetchHttpClient.layer])
)

await checkout.runPromise(Effect.flatMap(quote("tea", "eu"), Console.log))
await catalog.runPromise(launch("coffee", "Coffee", 650n))
await checkout.runPromise(Effect.flatMap(quote("coffee", "eu"), Console.log))

await checkout.dispose()
await catalog.dispose()
