import * as Effect from "effect/Effect"
import { type Body, JSON_TYPE } from "../model/Body.js"
import { loadBody, type MemoryBody, wrapBytes } from "../model/bodyMemory.js"
import { EMPTY } from "../model/bytes.js"
import { FoldError } from "../model/errors.js"
import { describe, quoted } from "../model/text.js"
import { contentTypeProblem } from "../wire/entityCheck.js"
import { isJson, OPEN_OBJECT, skipSpace } from "../wire/json.js"
import { essenceOf } from "../wire/mediaType.js"
import { mergePatch } from "../wire/mergePatch.js"

/** Applies a PATCH entity's body to a record's, which is undefined if there is no such record. */
export type Patcher = (current: Body | undefined, patch: Body) => Effect.Effect<Body, unknown>

/** How PATCH entities are applied. */
export interface PatchOptions {
  /** Your own patch functions, by lower-case media type. JSON Merge Patch is built in. */
  readonly patchers?: Readonly<Record<string, Patcher>> | undefined
}

const MERGE_PATCH = "application/merge-patch+json"

const applyMergePatch = (current: MemoryBody | undefined, patch: MemoryBody): MemoryBody => {
  if (!isJson(patch.bytes())) throw new Error("the patch is not JSON")
  // RFC 7396 ignores a target that is no object. A replay over a snapshot can meet one that is not even JSON.
  const target = current && isJson(current.bytes()) ? current : undefined
  return wrapBytes(mergePatch(target?.bytes() ?? EMPTY, patch.bytes()), target?.contentType ?? JSON_TYPE)
}

/** Plain JSON is taken as a merge patch only if it is an object: an array is more likely an RFC 6902 patch. */
const isMergePatch = (type: string, patch: MemoryBody) =>
  type === MERGE_PATCH || (type === JSON_TYPE && patch.bytes()[skipSpace(patch.bytes(), 0)] === OPEN_OBJECT)

/** The record's body after a PATCH. */
export const applyPatch = (
  { patchers = {} }: PatchOptions,
  contentId: string | undefined,
  current: MemoryBody | undefined,
  patch: MemoryBody
): Effect.Effect<MemoryBody, FoldError> => {
  const type = essenceOf(patch.contentType) ?? ""
  const badPatch = (cause: unknown) => new FoldError({ reason: "BadPatch", contentId, detail: describe(cause) })
  const patcher = patchers[type]
  if (patcher) {
    return Effect.suspend(() => patcher(current, patch)).pipe(
      Effect.tap((body) => {
        const problem = contentTypeProblem(body.contentType)
        return problem === undefined ? Effect.void : Effect.fail(problem)
      }),
      Effect.flatMap(loadBody),
      Effect.mapError(badPatch)
    )
  }
  if (isMergePatch(type, patch)) return Effect.try({ try: () => applyMergePatch(current, patch), catch: badPatch })
  const detail = `no patcher for ${quoted(patch.contentType)}; add one to the patchers option`
  return Effect.fail(new FoldError({ reason: "UnknownPatchType", contentId, detail }))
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
