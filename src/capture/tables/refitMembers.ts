// Fits a capture of many tables to its database: tables leave, are fitted again, or join. Each is a transaction of its
// own, since holding the locks of many would stop the user's writes for long, and could deadlock with them. What the
// stream lacks afterwards is noted in the capture, for reconcileMembers.ts.

import * as Effect from "effect/Effect"
import { logRoutine } from "../../internal/routineLog.js"
import { printable, quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import { descriptionKeyOf } from "../../wire/tableKeys.js"
import { type Capture, type CapturedTable, newId, type Selection } from "../internal/Capture.js"
import type { ListedTable, TableToFit } from "../internal/CaptureDialect.js"
import { aboutTable } from "../internal/capturedRows.js"
import { CAPTURES } from "../internal/captureRegistry.js"
import { signed } from "../internal/fitTables.js"
import { healthOf } from "../internal/tableHealth.js"
import { currentCapture, type Mending, underLease } from "../reconcile/Mending.js"
import { describeForStream } from "./descriptions.js"
import { doubtAfterAlter, doubtOnJoining, rememberingHidden } from "./hiddenColumns.js"
import { membershipOf } from "./membership.js"
import { exceptOf, MOST_TABLES, streamNameOf } from "./selection.js"

/** Changes the capture in one transaction. The first lock keeps new triggers from being taken for strays. */
const change = <E>(mending: Mending, update: (capture: Capture) => Effect.Effect<Capture, E>) =>
  underLease(mending, () => Effect.flatMap(Effect.flatMap(currentCapture(mending), update), mending.source.save)).pipe(
    mending.store.coordinator.exclusive([CAPTURES, mending.name])
  )

const install = Effect.fnUntraced(function*({ source }: Mending, capture: Capture, table: TableToFit) {
  const others = capture.tables.filter(({ id }) => id !== table.id)
  const fitted = yield* source.dialect.install(capture.id, {
    ...table,
    partitionBy: capture.partitionBy,
    takenLayouts: others.map(({ layout }) => layout)
  })
  return (yield* signed(source, capture.id, [fitted]))[0]!
})

const leave = (mending: Mending, table: CapturedTable) =>
  change(mending, (capture) =>
    Effect.as(mending.source.dialect.uninstallTable(table.id), {
      ...rememberingHidden(capture, [table]),
      tables: capture.tables.filter(({ id }) => id !== table.id),
      departed: [...capture.departed ?? [], table.name!]
    })).pipe(Effect.zipRight(Effect.logWarning(`The table ${quoted(table.name!)} has left ${quoted(mending.name)}`)))

const refit = (mending: Mending, selection: Selection, before: CapturedTable) =>
  change(
    mending,
    Effect.fnUntraced(function*(capture) {
      const fitted = yield* install(mending, capture, { ...before, except: exceptOf(selection, before) })
      const doubt = doubtAfterAlter(before, fitted, yield* mending.source.dialect.columnNames(fitted))
      if (doubt !== undefined && !capture.hasNewLists) return yield* aboutTable(before, doubt)
      const published = yield* describeForStream(mending.source.dialect, fitted, before.published)
      const keepsForm = published.form === before.published?.form
      if (keepsForm && JSON.stringify(published) !== JSON.stringify(before.published)) {
        yield* mending.source.unsettled.add(capture, [descriptionKeyOf(published.name)])
      }
      const least = keepsForm ? "Compare" : "Copy"
      const needs = before.needs === "Copy" || before.needs === "FirstCopy" ? before.needs : least
      const table: CapturedTable = { ...fitted, published, needs }
      return { ...capture, tables: capture.tables.map((each) => each.id === table.id ? table : each) }
    })
  )

const join = (mending: Mending, selection: Selection, listed: ListedTable) => {
  const { schema, table, version } = listed
  const name = streamNameOf(listed)
  const add = change(
    mending,
    Effect.fnUntraced(function*(capture) {
      if (capture.tables.length >= MOST_TABLES) {
        return yield* aboutTable(listed, `is one more than the ${MOST_TABLES} that a stream can have`)
      }
      if (capture.tables.some((each) => each.name === name)) {
        return yield* aboutTable(listed, "would have another table's name in the stream")
      }
      const fitted = yield* install(mending, capture, {
        schema,
        table,
        name,
        id: newId(),
        except: exceptOf(selection, listed)
      })
      const doubt = doubtOnJoining(capture, fitted)
      if (doubt !== undefined && !capture.hasNewLists) return yield* aboutTable(listed, doubt)
      const published = yield* describeForStream(mending.source.dialect, fitted, undefined)
      const needs = capture.departed?.includes(name) ? "Copy" : "FirstCopy"
      if (!capture.needsSeed) {
        yield* logRoutine(`The table ${quoted(name)} joins ${quoted(mending.name)}`, { stream: mending.name })
      }
      const added: CapturedTable = { ...fitted, published, needs }
      return {
        ...capture,
        tables: [...capture.tables, added],
        departed: capture.departed?.filter((each) => each !== name)
      }
    })
  )
  const skip = ({ detail: cause }: InvalidInput) =>
    change(
      mending,
      Effect.fnUntraced(function*(capture) {
        // Whoever has just asked for the capture gets the list.
        if (!capture.isRenewed) {
          yield* Effect.logWarning(`${quoted(mending.name)} leaves a table out: ${printable(cause)}`)
        }
        return { ...capture, skipped: [...capture.skipped ?? [], { schema, table, version, cause }] }
      })
    )
  return Effect.catchTag(add, "InvalidInput", skip)
}

/** Fits all that needs it, and gives the capture as it then is. */
export const refitMembers = Effect.fnUntraced(function*(mending: Mending, capture: Capture, selection: Selection) {
  const { source } = mending
  const health = yield* healthOf(source, capture)
  if (health._tag === "Broken") return yield* new InvalidInput({ detail: health.reason })
  const { joining, leaving, redefined, skipped } = membershipOf(capture, selection, yield* source.dialect.listTables)
  const altered = new Set([...health._tag === "Altered" ? health.tables : [], ...redefined])
  // A table that joins may be one of the altered ones, whose name another table has taken.
  const mayBeRenamed = joining.length > 0 ? [...altered] : []
  yield* change(
    mending,
    (current) => Effect.as(source.dialect.prepare(capture.id), { ...rememberingHidden(current, mayBeRenamed), skipped })
  )
  for (const table of leaving) yield* leave(mending, table)
  for (const table of altered) if (!leaving.includes(table)) yield* refit(mending, selection, table)
  for (const table of joining) yield* join(mending, selection, table)
  yield* change(mending, (current) => Effect.succeed({ ...current, isRenewed: undefined, hasNewLists: undefined }))
  return yield* currentCapture(mending)
})
