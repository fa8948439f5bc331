import { printableUrl } from "../internal/safeText.js"
import { LimitExceeded, PageFormatError } from "../model/errors.js"

/** Thrown inside the parsers' hot loops, and turned into a typed error once per chunk by `attempt`. */
export class WireError extends Error {
  constructor(detail: string, readonly limit?: { readonly name: string; readonly max: number }) {
    super(detail)
  }

  /** The public form of this error, for the document at `url`. */
  at(url: string): PageFormatError | LimitExceeded {
    const shown = printableUrl(url)
    return this.limit
      ? new LimitExceeded({ limit: this.limit.name, max: this.limit.max, subject: `${this.message} in ${shown}` })
      : new PageFormatError({ url: shown, detail: this.message })
  }
}

/** Runs a parsing step, and returns what was wrong with the input, if anything. */
export const attempt = (step: () => void): WireError | undefined => {
  try {
    step()
    return undefined
  } catch (error) {
    if (error instanceof WireError) return error
    throw error
  }
}
