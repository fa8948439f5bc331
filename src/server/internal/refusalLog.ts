import type { HttpServerRequest } from "@effect/platform/HttpServerRequest"
import * as Clock from "effect/Clock"
import * as Effect from "effect/Effect"
import { decodeRange } from "../../internal/bytes.js"
import { wholeSecond } from "../../internal/calendar.js"
import { logRoutine } from "../../internal/routineLog.js"
import { printable } from "../../internal/safeText.js"
import type { Answer } from "../exchange/Answer.js"
import { withoutQuery } from "./requestTarget.js"

/** A thousand followers that are refused together must not flood the log. */
const MAX_LINES_PER_SECOND = 20

/** Logs answers of 400 and above. The query is left out, since it may hold a secret. */
export const makeRefusalLog = () => {
  let second = 0
  let lines = 0
  let leftOut = 0
  return ({ method, url }: HttpServerRequest, { body, status }: Answer): Effect.Effect<void> =>
    Effect.flatMap(Clock.currentTimeMillis, (now) => {
      const path = printable(withoutQuery(url))
      const reason = body instanceof Uint8Array ? printable(decodeRange(body).trim()) : ""
      const message = `${method} ${path}: ${status} ${reason}`
      // Asking whether something exists is no refusal.
      if (status === 404 && (method === "GET" || method === "HEAD")) return Effect.logDebug(message)
      if (wholeSecond(now) !== second) {
        second = wholeSecond(now)
        lines = 0
      }
      lines++
      if (lines > MAX_LINES_PER_SECOND) {
        leftOut++
        return Effect.void
      }
      const before = leftOut > 0 ? ` (${leftOut} earlier refusals were not logged)` : ""
      leftOut = 0
      return logRoutine(message + before, { method, path, status })
    })
}
