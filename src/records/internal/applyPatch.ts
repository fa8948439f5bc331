import * as Effect from "effect/Effect"
import { EMPTY } from "../../internal/bytes.js"
import { describe, quoted } from "../../internal/safeText.js"
import { JSON_TYPE } from "../../model/Body.js"
import { FoldError } from "../../model/errors.js"
import { loadBody, MemoryBody, wrapBytes } from "../../model/internal/bodyMemory.js"
import { contentTypeProblem } from "../../wire/entities/entityCheck.js"
import { FIELD_UPDATE, parseFieldUpdate } from "../../wire/fieldUpdate.js"
import { essenceOf } from "../../wire/headers/mediaType.js"
import { isJson } from "../../wire/jsonScanner.js"
import { isMergePatch, mergePatchProblem, MergeTarget } from "../../wire/mergePatch.js"
import type { PatchOptions } from "../RecordOptions.js"

/** A record between merge patches. It is written out only when its bytes are asked for. */
class MergingBody extends MemoryBody {
  readonly contentType: string
  /** An upper bound on the record's length, known without writing it. */
  mostBytes: number
  readonly #target: MergeTarget
  #written: Uint8Array | undefined

  constructor(record: MemoryBody | undefined) {
    super()
    // RFC 7396 ignores a target that is no object. A replay over a snapshot can meet one that is not even JSON.
    const json = record && isJson(record.bytes()) ? record : undefined
    this.#target = new MergeTarget(json?.bytes() ?? EMPTY)
    this.contentType = json?.contentType ?? JSON_TYPE
    this.mostBytes = json?.contentLength ?? 0
  }

  get contentLength(): number {
    return this.bytes().length
  }

  pieces(): ReadonlyArray<Uint8Array> {
    this.#written ??= this.#target.bytes()
    return [this.#written]
  }

  change(patch: Uint8Array, apply: (target: MergeTarget) => unknown): this {
    apply(this.#target)
    this.#written = undefined
    this.mostBytes += patch.length
    return this
  }
}

/** The record in a form that no later patch changes. */
export const immutableBody = (body: MemoryBody): MemoryBody =>
  body instanceof MergingBody ? wrapBytes(body.bytes(), body.contentType) : body

/** An upper bound on a record's length, without the cost of writing out one that is being patched. */
export const maxLengthOf = (body: MemoryBody): number =>
  body instanceof MergingBody ? body.mostBytes : body.contentLength

/**
 * The record's body after a PATCH; undefined if an update found no record. A result that is passed back as `current`
 * may be changed in place, which keeps a run of patches linear, so use `immutableBody` before handing one on.
 */
export const applyPatch = (
  { patchers = {} }: PatchOptions,
  contentId: string | undefined,
  current: MemoryBody | undefined,
  patch: MemoryBody
): Effect.Effect<MemoryBody | undefined, FoldError> => {
  const badPatch = (cause: unknown) => new FoldError({ reason: "BadPatch", contentId, detail: describe(cause) })
  const patcher = patchers[essenceOf(patch.contentType) ?? ""]
  if (patcher) {
    return Effect.suspend(() => patcher(current && immutableBody(current), patch)).pipe(
      Effect.tap((body) => {
        const problem = contentTypeProblem(body.contentType)
        return problem === undefined ? Effect.void : Effect.fail(problem)
      }),
      Effect.flatMap(loadBody),
      Effect.mapError(badPatch)
    )
  }
  const bytes = patch.bytes()
  const target = () => current instanceof MergingBody ? current : new MergingBody(current)
  if (essenceOf(patch.contentType) === FIELD_UPDATE) {
    const update = parseFieldUpdate(bytes)
    if (!update) return Effect.fail(badPatch("the update is malformed"))
    return Effect.sync(() => current && target().change(bytes, (json) => json.update(update.set, update.unset)))
  }
  if (!isMergePatch(patch.contentType, bytes)) {
    const detail = `no patcher for ${quoted(patch.contentType)}; add one to the patchers option`
    return Effect.fail(new FoldError({ reason: "UnknownPatchType", contentId, detail }))
  }
  const problem = mergePatchProblem(bytes)
  if (problem !== undefined) return Effect.fail(badPatch(problem))
  return Effect.sync(() => target().change(bytes, (json) => json.apply(bytes)))
}

/** The error for an entity that names no record. */
export const noKey = (contentId: string | undefined, cause?: unknown): FoldError =>
  new FoldError({
    reason: "NoKey",
    contentId,
    detail: cause === undefined
      ? "an entity without an Entity-Key cannot be folded into a record"
      : `its key could not be found: ${describe(cause)}`
  })
