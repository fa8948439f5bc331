import type * as Effect from "effect/Effect"
import type * as Option from "effect/Option"
import type { Checkpoint } from "../../model/Checkpoint.js"
import type { InvalidInput, RecordError } from "../../model/errors.js"
import type { MemoryBody } from "../../model/internal/bodyMemory.js"
import type { ReplicaSink } from "../../replication/ReplicaSink.js"
import type { CollectionError } from "../CollectionTypes.js"
import type { ChangeHubs, ChangesOfEach } from "./ChangeHubs.js"
import type { RecordCodec } from "./recordCodec.js"
import type { StreamView } from "./sharedStream.js"
import type { Freshness } from "./storedAge.js"

/** One collection's records. */
export interface HeldRecords<A, E = never> {
  readonly get: (key: string) => Effect.Effect<Option.Option<A>, CollectionError | E>
  readonly entries: Effect.Effect<Iterable<readonly [string, A]>, CollectionError | E>
}

/** Where a replica keeps its collections. */
export interface RecordHolder<A, E = never> {
  readonly sink: ReplicaSink<CollectionError | E>
  /** In the order of the collections. */
  readonly records: ReadonlyArray<HeldRecords<A, E>>
  /** Runs reads, none of which sees a commit that another does not. */
  readonly atOneInstant: <B, E2, R>(reads: Effect.Effect<B, E2, R>) => Effect.Effect<B, E2 | CollectionError, R>
  /** Runs when the replica has caught up, before anyone is told so. */
  readonly onUpToDate?: Effect.Effect<void, CollectionError | E>
  /** A quick look at whether someone else has emptied or changed the place that holds the records. */
  readonly seemsDamaged?: Effect.Effect<boolean, CollectionError | E>
  /** The checkpoint of what it holds from an earlier run. */
  readonly stored?: Checkpoint | undefined
  /** Whether that may be served before the source has been reached. */
  readonly mayServeStored?: boolean
  /** Only a holder that outlasts its run has this. */
  readonly freshness?: Freshness<E>
}

/** One of a holder's collections. */
export interface Member<A, K extends keyof A> {
  /** The stream's name for it, if it shares the stream. */
  readonly table: string | undefined
  readonly codec: RecordCodec<A, K>
  /** Fails, unless the user has a handler. */
  readonly onInvalid: (error: RecordError) => Effect.Effect<unknown, RecordError>
}

/** The part of a member that a holder in memory needs. */
export interface MemoryMember<A> extends Pick<Member<A, never>, "onInvalid"> {
  readonly codec: Pick<RecordCodec<A, never>, "decodeBody" | "storedKeyOf"> & {
    /** Gives the JSON that a patch applies to. */
    readonly encode: (value: A) => Effect.Effect<{ readonly body: MemoryBody }, InvalidInput>
  }
}

/** What a holder in memory is made from. */
export interface MemoryParts<A> {
  readonly members: ReadonlyArray<MemoryMember<A>>
  readonly view: StreamView
  readonly hubs: Pick<ChangeHubs<A>, "alone" | "isWatched"> & {
    readonly publish: (changes: ChangesOfEach<A>, isReload: boolean) => void
  }
}

/** What a holder is made from. */
export interface HolderParts<A, K extends keyof A> {
  readonly members: ReadonlyArray<Member<A, K>>
  readonly view: StreamView
  readonly hubs: ChangeHubs<A>
}
