// First, so that without the optional driver, Node names the package to install.
export {} from "@effect/sql-pg/PgClient"
export { PostgresStore } from "./storage/PostgresStore.js"
export type { PostgresStoreOptions } from "./storage/PostgresStore.js"
