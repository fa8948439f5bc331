/** A capture's pending table. */
export const pendingTableOf = (captureId: string): string => `datareplication_changes_${captureId}`

/** How the names of a table's triggers start. */
export const triggerPrefix = (tableId: string): string => `datareplication_capture_${tableId}_`

/** The ends of the names of the triggers that every captured table has. */
export const TRIGGERS = ["before_insert", "before_update", "after_insert", "after_update", "after_delete"]

/** The columns `c0`, `c1` and so on of a pending table, which hold a row's or a key's values as they are. */
export const slotsFor = (columns: ReadonlyArray<unknown>): Array<string> => columns.map((_, index) => `c${index}`)

/** The pending table of a store of format 2, and the one in which its triggers kept notes. */
export const olderTablesOf = (id: string) => [`datareplication_pending_${id}`, `datareplication_notes_${id}`] as const
