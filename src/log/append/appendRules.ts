import type { Change } from "../../model/Entity.js"
import type { StreamRecord, WriterRecord } from "../../storage/storedRecords.js"
import { essenceOf } from "../../wire/headers/mediaType.js"

/** Whether a write may go ahead. `isAboutToChange` says that other writes come first in the same commit. */
export type Precondition = (stream: StreamRecord | undefined, isAboutToChange?: boolean) => boolean

/** One request to add to a stream, or to close it. */
export interface Append {
  readonly changes: ReadonlyArray<Change>
  readonly close?: boolean | undefined
  /** Must match the stream's, if given. */
  readonly contentType?: string | undefined
  /** What is wrong with the content. It counts only if the stream's state has no objection of its own. */
  readonly problem?: string | undefined
  readonly precondition?: Precondition | undefined
  readonly seq?: string | undefined
  readonly writer?: WriterRecord | undefined
}

/** What becomes of an append. */
export type Verdict =
  | { readonly _tag: "Accepted" }
  | { readonly _tag: "Duplicate"; readonly writer?: WriterRecord | undefined }
  | { readonly _tag: "NotFound" }
  | { readonly _tag: "Closed" }
  | { readonly _tag: "PreconditionFailed" }
  | { readonly _tag: "Conflict" | "Invalid"; readonly detail: string }
  | { readonly _tag: "StaleEpoch"; readonly epoch: number }
  | { readonly _tag: "SequenceGap"; readonly expected: number; readonly received: number }

/** The part of a stream that the rules look at. */
export type AppendState = Pick<StreamRecord, "contentType" | "closed" | "closedBy" | "lastSeq">

const judgeWriter = (writer: WriterRecord, known: WriterRecord | undefined): Verdict | undefined => {
  if (known && writer.epoch < known.epoch) return { _tag: "StaleEpoch", epoch: known.epoch }
  if (known && writer.epoch > known.epoch) {
    return writer.seq === 0 ? undefined : { _tag: "Invalid", detail: "a new Producer-Epoch starts at Producer-Seq 0" }
  }
  const expected = known ? known.seq + 1 : 0
  if (writer.seq < expected) return { _tag: "Duplicate", writer: known }
  return writer.seq > expected ? { _tag: "SequenceGap", expected, received: writer.seq } : undefined
}

const judgeClosed = ({ closedBy }: AppendState, append: Append, known: WriterRecord | undefined): Verdict => {
  const { changes, close, problem, writer } = append
  if (writer === undefined) {
    return close && changes.length === 0 && problem === undefined ? { _tag: "Duplicate" } : { _tag: "Closed" }
  }
  if (known && writer.epoch < known.epoch) return { _tag: "StaleEpoch", epoch: known.epoch }
  const closedIt = closedBy?.id === writer.id && closedBy.epoch === writer.epoch && closedBy.seq === writer.seq
  return closedIt ? { _tag: "Duplicate", writer } : { _tag: "Closed" }
}

/** Applies the Durable Streams rules, in their order of precedence. `known` is the writer's stored state. */
export const judge = (stream: AppendState, append: Append, known: WriterRecord | undefined): Verdict => {
  if (stream.closed) return judgeClosed(stream, append, known)
  if (append.contentType !== undefined && essenceOf(append.contentType) !== essenceOf(stream.contentType)) {
    return { _tag: "Conflict", detail: `the stream's content type is ${stream.contentType}` }
  }
  if (append.problem !== undefined) return { _tag: "Invalid", detail: append.problem }
  const objection = append.writer && judgeWriter(append.writer, known)
  if (objection) return objection
  if (append.seq !== undefined && stream.lastSeq !== undefined && append.seq <= stream.lastSeq) {
    return { _tag: "Conflict", detail: "Stream-Seq must sort after the last one" }
  }
  return { _tag: "Accepted" }
}
