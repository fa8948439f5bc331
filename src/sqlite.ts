export { SqliteStore } from "./storage/SqliteStore.js"
