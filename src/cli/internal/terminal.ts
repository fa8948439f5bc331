import * as Data from "effect/Data"
import * as Effect from "effect/Effect"
import { fstatSync } from "node:fs"
import { escapeControls } from "../../internal/safeText.js"

/** The program that reads the output has closed it, as `head` does. It ends a command quietly. */
export class OutputClosed extends Data.TaggedError("OutputClosed") {}

/** A file or standard stream could not be read or written. */
export class IoError extends Data.TaggedError("IoError")<{ readonly message: string }> {}

/** A failure, with a line on what had been done by then. */
export class PartlyDone extends Data.TaggedError("PartlyDone")<{ readonly failure: unknown; readonly note: string }> {}

const CLEAR_LINE = "\r\u001b[K"
let isStatusShown = false

/** Removes the status line. */
export const clearStatus = (): void => {
  if (isStatusShown) process.stderr.write(CLEAR_LINE)
  isStatusShown = false
}

/** Whether another program reads the output. */
export const printsToPipe = (): boolean => {
  const output = fstatSync(process.stdout.fd)
  return output.isFIFO() || output.isSocket()
}

/** Writes to stdout, in place of the status line, and waits until it has been taken. */
export const print = (text: string): Effect.Effect<void, OutputClosed | IoError> =>
  Effect.async((resume) => {
    clearStatus()
    process.stdout.write(text, (error) => {
      if (!error) return resume(Effect.void)
      const isClosed = "code" in error && error.code === "EPIPE"
      resume(
        Effect.fail(
          isClosed ? new OutputClosed() : new IoError({ message: `cannot write the output: ${error.message}` })
        )
      )
    })
  })

/** Rewrites the status line on stderr, if that is a terminal. */
export const showStatus = (text: string): Effect.Effect<void> =>
  Effect.sync(() => {
    if (!process.stderr.isTTY) return
    isStatusShown = true
    process.stderr.write(CLEAR_LINE + text.slice(0, (process.stderr.columns || 80) - 1))
  })

/** Leaves the status line standing, so that what follows starts on a line of its own. */
export const endStatus = (): void => {
  if (isStatusShown) process.stderr.write("\n")
  isStatusShown = false
}

/** Writes a line to stderr. */
export const report = (line: string): void => {
  endStatus()
  process.stderr.write(`${line}\n`)
}

/** Asks a question on the terminal. Anything but a yes is a no. */
export const confirm = (question: string): Effect.Effect<boolean> =>
  Effect.async<boolean>((resume) => {
    process.stderr.write(`${question} [y/N] `)
    process.stdin.once("data", (answer) => resume(Effect.succeed(/^y(es)?$/i.test(String(answer).trim()))))
    process.stdin.once("end", () => resume(Effect.succeed(false)))
  }).pipe(Effect.ensuring(Effect.sync(() => process.stdin.destroy())))

/** A count with thousands separators. */
export const formatCount = (count: number): string => Math.round(count).toLocaleString("en-US")

/** A value as one line of JSON that a terminal shows and does not act on. */
export const jsonLine = (value: object): string => `${escapeControls(JSON.stringify(value))}\n`
