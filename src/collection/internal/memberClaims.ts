// A group keeps its checkpoint with the first of its tables. Each of the others gets a replica's state too, which names
// the stream and asks for a reload. So no other replica takes such a table for its own, or for one that nobody has.
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { quoted } from "../../internal/safeText.js"
import type { Checkpoint } from "../../model/Checkpoint.js"
import { aboutCopy } from "../../replication/columns/copyTypes.js"
import type { ColumnDialect } from "../../replication/columns/dialects/ColumnDialect.js"
import { replicaState } from "../../replication/sql/replicaState.js"
import { openBookkeeping } from "../../replication/sql/sinkFormats.js"

/** Opens each table's bookkeeping, and gives its names and its replica's state. */
export const openStates = (dialect: ColumnDialect, tables: ReadonlyArray<string>) =>
  Effect.forEach(tables, (table) =>
    Effect.map(openBookkeeping(dialect, table, "columns"), (names) => ({
      table,
      names,
      state: replicaState(dialect, names)
    })))

/** A group's claims on the tables that do not have its checkpoint. */
export const openMemberClaims = Effect.fnUntraced(
  function*(dialect: ColumnDialect, stream: string, tables: ReadonlyArray<string>) {
    const members = yield* openStates(dialect, tables)
    const refuseOtherStream = Effect.fnUntraced(function*({ state, table }: (typeof members)[number]) {
      const other = Option.getOrUndefined(yield* state.peek)?.stream ?? stream
      if (other !== stream) {
        return yield* aboutCopy(table, `is a copy of ${quoted(other)}, not of ${quoted(stream)}; use another table`)
      }
    })
    const refuseOtherStreams = Effect.forEach(members, refuseOtherStream, { discard: true })
    return {
      refuseOtherStreams,
      /** Fails unless these tables are still this stream's, and keeps them so until the transaction ends. */
      hold: (written: ReadonlyArray<string>) =>
        Effect.forEach(
          members.filter(({ table }) => written.includes(table)),
          (member) => Effect.zipRight(member.state.lock, refuseOtherStream(member)),
          { discard: true }
        ),
      /** False if another replica has loaded one of them since. */
      areKept: Effect.every(members, ({ state }) => state.needsReload),
      /** Call it in the transaction of a load. It stops any other replica that writes to one of them. */
      renew: (position: Checkpoint) =>
        Effect.zipRight(
          refuseOtherStreams,
          Effect.forEach(
            members,
            ({ state }) => state.claim(() => state.step({ ...position, stream }, state.setNeedsReload(true)))
          )
        )
    }
  }
)
