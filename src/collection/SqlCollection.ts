import * as Reactivity from "@effect/experimental/Reactivity"
import type { HttpClient } from "@effect/platform/HttpClient"
import type { SqlClient } from "@effect/sql/SqlClient"
import { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import { repositoryError } from "../database/databaseErrors.js"
import { effect3Only } from "../model/internal/effect4.js"
import type { Collection, CollectionService } from "./Collection.js"
import type { CollectionGroup, GroupServices, Members, SchemaContext } from "./CollectionGroupTypes.js"
import type { CollectionError, CollectionReplicaOptions } from "./CollectionTypes.js"
import { makeReplicas } from "./internal/collectionReplica.js"
import { makeColumnHolder } from "./internal/columnHolder.js"
import { checkedList, groupReplicas, inOrderOf } from "./internal/groupServices.js"
import type { Declared } from "./internal/tenantChoice.js"

/** How to copy a collection into a table. */
export interface SqlCollectionOptions<R = never> extends CollectionReplicaOptions<R> {
  /** Your table, with a column for each of the schema's fields and a unique index on its key. */
  readonly table: string
  /** Builds the layer on the stored rows if the source cannot be reached, instead of waiting for it. `maxLag` holds for them too. Defaults to false. */
  readonly allowStale?: boolean | undefined
  /** Fails where a column would change a value, as by rounding it. Defaults to false, which warns once for each column. */
  readonly strict?: boolean | undefined
}

/** How to copy a group's collections into tables. */
export interface SqlGroupOptions<M extends Members, R = never> extends Omit<SqlCollectionOptions<R>, "table"> {
  /** Your table for some of the collections. Each defaults to its collection's `table`. */
  readonly tables?: { readonly [N in keyof M]?: string | undefined } | undefined
}

const replicasInTables = <A, K extends keyof A, R, R2>(
  collections: ReadonlyArray<Declared<A, K, R>>,
  tables: ReadonlyArray<string>,
  serverUrl: string,
  options: Omit<SqlCollectionOptions<R2>, "table">
) =>
  makeReplicas(
    collections,
    serverUrl,
    options,
    (parts) => makeColumnHolder({ ...options, tables }, parts),
    (error) => error instanceof SqlError ? repositoryError(error) : error
  )

/** The program's `Reactivity` if it has one. */
const layerReactivity = () => Layer.unwrapEffect(Effect.map(
  Effect.serviceOption(Reactivity.Reactivity),
  Option.match({ onNone: () => Reactivity.layer, onSome: (given) => Layer.succeed(Reactivity.Reactivity, given) })
))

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
    effect3Only(
      Layer.scoped(
        collection.Replica,
        Effect.map(replicasInTables([collection], [options.table], serverUrl, options), ({ each }) => each[0]!)
      ).pipe(Layer.provide(layerReactivity())),
      options
    ),

  /** A group's `Replica` and each collection's, in your own tables. They have one checkpoint, and change in one transaction. */
  layerGroup: <M extends Members, R = never>(
    group: CollectionGroup<M>,
    serverUrl: string,
    options: SqlGroupOptions<M, R> = {}
  ): Layer.Layer<
    GroupServices<"Replica", M>,
    CollectionError,
    SqlClient | HttpClient | SchemaContext<M> | NoInfer<R>
  > =>
    effect3Only(
      Layer.scopedContext(Effect.gen(function*() {
        const collections = yield* checkedList(group.collections)
        const chosen = yield* inOrderOf<string>(group.collections, options.tables ?? {})
        const tables = collections.map(({ table }, place) => chosen[place] ?? table!)
        return groupReplicas(group, yield* replicasInTables(collections, tables, serverUrl, options))
      })).pipe(Layer.provide(layerReactivity())),
      options
    )
}
