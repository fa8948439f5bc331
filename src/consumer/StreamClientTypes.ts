import type * as DateTime from "effect/DateTime"
import type * as Effect from "effect/Effect"
import type { Body } from "../model/Body.js"
import type { BodyError, InvalidInput, PageError } from "../model/errors.js"
import type { Offset } from "../model/Offset.js"

/** Every way in which a write to a server can fail. */
export type WriteError = PageError | InvalidInput | BodyError

/** What a server says about a stream. */
export interface StreamInfo {
  readonly contentType: string | undefined
  /** The end of the stream. */
  readonly nextOffset: Offset
  readonly closed: boolean
  /** That of the latest snapshot, if there is one. */
  readonly snapshotOffset: Offset | undefined
}

/** What a stream is created with. */
export interface CreateOptions {
  /** Defaults to the server's, which is usually `application/octet-stream`. */
  readonly contentType?: string | undefined
  /** The stream expires after this long without a read or a write. */
  readonly ttlSeconds?: number | undefined
  readonly expiresAt?: DateTime.Utc | undefined
}

/** The conditions of an append. */
export interface AppendOptions {
  /** Must sort after that of every earlier append. */
  readonly seq?: string | undefined
  /** Lets the server drop a repeat. Only then is an append retried when its answer is lost. */
  readonly producer?: { readonly id: string; readonly epoch: number; readonly seq: number } | undefined
  /** Closes the stream with this append. */
  readonly close?: boolean | undefined
}

/** What one read of a stream gave. */
export interface MessageBatch {
  /** One body per JSON message. Other streams have no message boundaries, so their bytes come as one body. */
  readonly messages: ReadonlyArray<Body>
  /** Where to go on after these messages. Absent when the server stopped in the middle of the next one. */
  readonly nextOffset: Offset | undefined
  readonly upToDate: boolean
  /** Whether this is the end of a closed stream. */
  readonly closed: boolean
}

/** Where to read a stream from, and whether to stay. */
export interface ReadOptions {
  /** Defaults to the beginning. */
  readonly offset?: Offset | "now" | undefined
  /** Goes on with new messages until the stream is closed. SSE turns the line ends of a text stream into LF. */
  readonly live?: "long-poll" | "sse" | undefined
}

/** A stream's state at an offset, as its publisher stored it. */
export interface StreamSnapshot {
  readonly body: Body
  readonly offset: Offset
  /** Where reading goes on. */
  readonly nextOffset: Offset
  /** Whether nothing had been appended after it. */
  readonly upToDate: boolean
  /** Whether it holds all of a closed stream. */
  readonly closed: boolean
  /** For `publishSnapshot`'s `match`. */
  readonly digest: string | undefined
}

/** A bootstrap is a `Snapshot` if there is one, then any `Messages`, then its `End`. */
export type BootstrapEvent =
  | { readonly _tag: "Snapshot"; readonly offset: Offset; readonly body: Body }
  | { readonly _tag: "Messages"; readonly messages: ReadonlyArray<Body> }
  | { readonly _tag: "End"; readonly nextOffset: Offset; readonly upToDate: boolean; readonly closed: boolean }

/** The condition of publishing a snapshot. */
export interface PublishSnapshotOptions {
  /** Publishes only if the latest snapshot still has this digest. */
  readonly match?: string | undefined
}

/** How the server should compact. */
export interface CompactOptions {
  /** Leaves out the entities that cannot be folded, instead of failing. If there are any, every replica reloads. */
  readonly skipUnfoldable?: boolean | undefined
  /** Is told how many were left out. */
  readonly onSkipped?: ((count: number) => Effect.Effect<void>) | undefined
}
