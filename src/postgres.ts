export { PostgresStore } from "./storage/sql/PostgresStore.js"
export type { PostgresStoreOptions } from "./storage/sql/PostgresStore.js"
