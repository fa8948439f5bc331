import * as HttpRouter from "@effect/platform/HttpRouter"
import * as HttpServer from "@effect/platform/HttpServer"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { InvalidInput } from "../model/errors.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { Store } from "../storage/Store.js"
import { makeApp } from "./internal/app.js"
import type { ServerOptions } from "./ServerOptions.js"

/**
 * Serves every stream of a store, as datareplication.io feeds and snapshots and as Durable Streams.
 *
 * @example
 * ```ts
 * import * as NodeHttpServer from "@effect/platform-node/NodeHttpServer"
 * import { Layer } from "effect"
 * import { MemoryStore } from "effect-datareplication"
 * import { ReplicationServer } from "effect-datareplication/server"
 * import { createServer } from "node:http"
 *
 * export const server = ReplicationServer.layer({ assignPages: true }).pipe(
 *   Layer.provide([MemoryStore.layer, NodeHttpServer.layer(createServer, { host: "127.0.0.1", port: 4437 })])
 * )
 * ```
 */
export const ReplicationServer = {
  /**
   * The routes, to mount in your own app. While the scope is open, expired and trimmed data is removed in the
   * background; when it closes, live readers are released and the requests under way get ten seconds to finish.
   */
  router: <R = never>(
    options: ServerOptions<R> = {}
  ): Effect.Effect<
    HttpRouter.HttpRouter<never, Exclude<R, HttpRouter.HttpRouter.Provided>>,
    InvalidInput,
    Store | Scope.Scope
  > => Effect.map(makeApp(options), (app) => HttpRouter.all(HttpRouter.empty, "/*", app)),

  /** Serves the routes, and nothing else, on the `HttpServer` that you provide. */
  layer: <R = never>(
    options: ServerOptions<R> = {}
  ): Layer.Layer<never, InvalidInput, Store | HttpServer.HttpServer | Exclude<R, HttpRouter.HttpRouter.Provided>> =>
    effect3Only(
      Layer.unwrapScoped(Effect.map(ReplicationServer.router(options), (router) => HttpServer.serve(router))),
      options
    )
}
