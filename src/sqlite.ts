export { SqliteStore } from "./stores/SqliteStore.js"
