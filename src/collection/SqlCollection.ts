import * as Reactivity from "@effect/experimental/Reactivity"
import type { HttpClient } from "@effect/platform/HttpClient"
import type { SqlClient } from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { repositoryError } from "../database/databaseErrors.js"
import type { Collection, CollectionService } from "./Collection.js"
import type { CollectionError, CollectionReplicaOptions } from "./CollectionTypes.js"
import { makeCollectionReplica } from "./internal/collectionReplica.js"
import { makeColumnHolder } from "./internal/columnHolder.js"

/** How to copy a collection into a table. */
export interface SqlCollectionOptions<R = never> extends CollectionReplicaOptions<R> {
  /** Your table, with a column for each of the schema's fields and a unique index on its key. */
  readonly table: string
  /** Builds the layer on the stored rows if the source cannot be reached, instead of waiting for it. `maxLag` holds for them too. Defaults to false. */
  readonly allowStale?: boolean | undefined
  /** Fails where a column would change a value, as by rounding it. Defaults to false, which warns once for each column. */
  readonly strict?: boolean | undefined
}

/**
 * Keeps a collection's replica in real columns, on SQLite or PostgreSQL.
 *
 * @example
 * ```ts
 * import { Schema } from "effect"
 * import { Collection } from "effect-datareplication"
 * import { SqlCollection } from "effect-datareplication/sql"
 *
 * const Products = Collection.make({ stream: "shop/products", schema: Schema.Struct({ id: Schema.String }), key: "id" })
 * export const replica = SqlCollection.layerReplica(Products, "http://127.0.0.1:4437", { table: "products" })
 * ```
 */
export const SqlCollection = {
  /**
   * The collection's `Replica`, kept in your own table. It resumes from its checkpoint, a reload writes only what differs,
   * and each commit invalidates the table's name in `Reactivity`.
   */
  layerReplica: <Name extends string, A, K extends keyof A, R, R2 = never>(
    collection: Collection<Name, A, K, R>,
    serverUrl: string,
    options: SqlCollectionOptions<R2>
  ): Layer.Layer<CollectionService<"Replica", Name, A>, CollectionError, SqlClient | HttpClient | NoInfer<R | R2>> =>
    Layer.scoped(
      collection.Replica,
      makeCollectionReplica(
        collection,
        serverUrl,
        options,
        (parts) => makeColumnHolder(options, parts),
        (error) => error instanceof SqlError ? repositoryError(error) : error
      )
    ).pipe(Layer.provide(Layer.unwrapEffect(Effect.map(
      Effect.serviceOption(Reactivity.Reactivity),
      Option.match({ onNone: () => Reactivity.layer, onSome: (given) => Layer.succeed(Reactivity.Reactivity, given) })
    ))))
}
