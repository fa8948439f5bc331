import type { StandardSchemaV1 } from "@standard-schema/spec"
import type { Abortable, ConnectionOptions, RecordKey } from "./ConnectionTypes.js"

/** How a replica stands to its source. */
export interface ReplicaStatus {
  /** The last three are final. `ended` is a whole copy of a stream that its owner has closed, and can still be read. */
  readonly state: "loading" | "live" | "disconnected" | "ended" | "failed" | "closed"
  /** The time since the copy was last known to be current. It is 0 while the replica is live. */
  readonly lagSeconds: number
  /** What keeps a disconnected replica from its source, or why it has failed. */
  readonly problem?: string | undefined
  /** Why the stream itself lacks changes of its table for now. The replica is `loading` until that is over. */
  readonly behind?: string | undefined
}

/** How to open a replica. */
export interface ReplicaOptions extends ConnectionOptions {
  /** Closes the replica. If it is still opening, `openReplica` rejects with the signal's reason. */
  readonly signal?: AbortSignal | undefined
  /** Makes `openReplica` wait for a server that is down or a stream that is missing or stays behind. Defaults to false, which rejects. */
  readonly waitForSource?: boolean | undefined
  /** Is told of each change of state, also while the replica opens, and of the lag every second while it is not live. */
  readonly onStatus?: ((status: ReplicaStatus) => void) | undefined
}

/** What has happened to one record. A new one has no `before`, and a deleted one no `after`. */
export interface RecordChange<A> {
  /** The record's key as text, which `get` takes too. */
  readonly key: string
  readonly before: A | undefined
  readonly after: A | undefined
}

/** The changes of one or more whole transactions. */
export interface Changes<C> extends ReadonlyArray<C> {
  /** Whether the replica was loaded again. The changes are then the differences, and there may be none. */
  readonly isReload: boolean
}

/** The records of one table. Reads throw once the replica has failed or is closed. */
export interface Table<A> {
  /** One record. A captured stream names its key's columns, so there an object with those is a key too. */
  readonly get: (key: RecordKey | { readonly [F in keyof A]?: unknown }) => A | undefined
  /** All records, in no particular order. */
  readonly values: () => Array<A>
  /** All records, each after its key. */
  readonly entries: () => Array<[key: string, record: A]>
}

/** Lets `await using` close a replica. A project whose libraries lack `Symbol.asyncDispose` gets no such member. */
type Disposal = SymbolConstructor extends { readonly asyncDispose: infer Key extends symbol }
  ? { readonly [K in Key]: () => Promise<void> }
  : unknown

/** What every replica has. */
export type Following<C> = Disposal & {
  readonly status: ReplicaStatus
  /**
   * Every change after this call, without the present records. After `close` it gives those that are waiting and ends;
   * at the signal it ends at once, without an error. It throws if the replica fails. A reader that is more than 10,000
   * changes behind gets only each record's net change.
   */
  readonly changes: (options?: Abortable) => AsyncIterableIterator<Changes<C>>
  /** Resolves once the replica holds all that the source had committed before the call. */
  readonly awaitFresh: (options?: Abortable) => Promise<void>
  /** Stops following, and ends every `changes()` after what is waiting for it. It never rejects, and may be called again. */
  readonly close: () => Promise<void>
}

/** A live copy of one table. */
export type Replica<A = Record<string, unknown>> = Table<A> & Following<RecordChange<A>>

/** A live copy of several tables of one stream. `T` has each table's type of record under its name. */
export type TablesReplica<T> =
  & { readonly tables: { readonly [N in keyof T]: Table<T[N]> } }
  & Following<{ [N in keyof T]: RecordChange<T[N]> & { readonly table: N } }[keyof T]>

/** What a schema gives, or a record as it is if there is none. */
export type OutputOf<S> = S extends StandardSchemaV1 ? StandardSchemaV1.InferOutput<S> : Record<string, unknown>

/** Chooses a stream's only table, or one of many. */
export interface OneTable<S> {
  /** Any Standard Schema. Without one, records are their JSON. */
  readonly schema?: S
  /** The table's name, if the stream has many. */
  readonly table?: string | undefined
  readonly tables?: undefined
}

/** Chooses several tables. */
export interface SeveralTables<T> {
  /** The tables' names, or their schemas by name. */
  readonly tables: T
  readonly schema?: undefined
  readonly table?: undefined
}

/** Tables with their schemas. `undefined` takes a table without one. */
export type TableSchemas = Readonly<Record<string, StandardSchemaV1 | undefined>>

/** Any choice of tables. */
export type TableChoice = OneTable<StandardSchemaV1 | undefined> | SeveralTables<TableSchemas | ReadonlyArray<string>>
