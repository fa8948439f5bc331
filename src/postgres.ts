export { PostgresStore } from "./stores/PostgresStore.js"
export type { PostgresStoreOptions } from "./stores/PostgresStore.js"
