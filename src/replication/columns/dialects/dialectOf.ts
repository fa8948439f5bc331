import type { SqlError } from "@effect/sql/SqlError"
import * as Effect from "effect/Effect"
import type { SinkDatabase } from "../../../database/Database.js"
import { InvalidInput } from "../../../model/errors.js"
import type { ColumnDialect } from "./ColumnDialect.js"
import { postgresColumnDialect } from "./postgresColumnDialect.js"
import { sqliteColumnDialect } from "./sqliteColumnDialect.js"

/** The dialect of a database. */
export const dialectOf = (database: SinkDatabase): Effect.Effect<ColumnDialect, SqlError | InvalidInput> =>
  database.sql.onDialectOrElse({
    pg: () => postgresColumnDialect(database),
    sqlite: () => Effect.succeed(sqliteColumnDialect(database)),
    orElse: () => Effect.fail(new InvalidInput({ detail: "a replica in columns needs SQLite or PostgreSQL" }))
  })
