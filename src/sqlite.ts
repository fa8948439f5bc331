// First, so that without the optional driver, Node names the package to install.
export {} from "@effect/sql-sqlite-node/SqliteClient"
export { SqliteStore } from "./storage/SqliteStore.js"
