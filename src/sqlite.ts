export { SqliteStore } from "./storage/sql/SqliteStore.js"
