import * as FiberRef from "effect/FiberRef"

/** Set by background work that would rather come back later than hold a connection while it waits for a lock. */
export const isImpatient = FiberRef.unsafeMake(false)
