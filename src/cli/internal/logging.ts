import * as HttpClient from "@effect/platform/HttpClient"
import * as Cause from "effect/Cause"
import * as Effect from "effect/Effect"
import * as Logger from "effect/Logger"
import * as Predicate from "effect/Predicate"
import { originOf } from "../../http/internal/originOf.js"
import { describe, printable } from "../../internal/safeText.js"
import { summarize } from "../../internal/workers.js"
import { withHint } from "./hints.js"
import { jsonLine, report } from "./terminal.js"

/** A follower retries a 401. Any other in the log is a server's, which `--token` does not help. */
const hinted = (text: string) => text.startsWith("Still retrying") ? withHint(text) : text

/** Writes the log to stderr, as lines of text or of JSON. */
export const stderrLogger = (format: "text" | "json"): Logger.Logger<unknown, void> =>
  Logger.make(({ annotations, cause, date, logLevel, message }) => {
    const time = date.toISOString()
    const text = [message, Cause.isEmpty(cause) ? [] : summarize(cause)].flat().join(" ")
    report(
      format === "json"
        ? jsonLine({ time, level: logLevel.label, message: text, ...Object.fromEntries(annotations) }).trimEnd()
        : `${time} ${logLevel.label} ${hinted(printable(text))}`
    )
  })

/** The logger of every command, unless `serve` is asked for JSON. */
export const textLogger = stderrLogger("text")

const UNREACHABLE = /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|EHOSTUNREACH|ENETUNREACH|ETIMEDOUT)$/

/** Says at once that a server cannot be reached, since the retries that follow take a while. */
export const reportingOutages = (client: HttpClient.HttpClient): HttpClient.HttpClient => {
  let isDown = false
  return HttpClient.transformResponse(
    client,
    Effect.tapBoth({
      onSuccess: () => Effect.sync(() => {
        isDown = false
      }),
      onFailure: ({ cause, request }) => {
        if (isDown || !Predicate.hasProperty(cause, "code") || !UNREACHABLE.test(String(cause.code))) return Effect.void
        isDown = true
        return Effect.logWarning(`Cannot reach ${originOf(request.url)} (${describe(cause)}); trying again`)
      }
    })
  )
}
