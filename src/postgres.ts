export { PostgresStore } from "./storage/PostgresStore.js"
export type { PostgresStoreOptions } from "./storage/PostgresStore.js"
