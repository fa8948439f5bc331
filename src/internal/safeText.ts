const MAX_SHOWN = 1000
// Control characters, line separators and the marks that reverse text direction.
const UNPRINTABLE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu

const escape = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`

/** Escapes what a terminal or a log would act on. */
export const escapeControls = (text: string): string => text.replace(UNPRINTABLE, escape)

/** Someone else's text as one harmless line of bounded length. */
export const printable = (text: string): string =>
  escapeControls(text.length > MAX_SHOWN ? `${text.slice(0, MAX_SHOWN)}…` : text)

/** Someone else's value, in quotes, for a message. */
export const quoted = (text: string): string =>
  printable(JSON.stringify(text.length > 200 ? `${text.slice(0, 200)}…` : text))

/** A URL without the parts that may hold a secret: user name, password, query and fragment. */
export const printableUrl = (url: string): string =>
  printable(url.slice(0, MAX_SHOWN * 4).replace(/^([^/]*\/\/)?[^/]*@/, "$1").replace(/[?#].*/s, ""))

/** The innermost message of a thrown value, which is the one that names the cause. */
export const describe = (error: unknown): string => {
  let inner = error
  for (let depth = 0; depth < 8 && inner instanceof Error; depth++) {
    const next: unknown = inner instanceof AggregateError ? inner.errors[0] : inner.cause
    if (!(next instanceof Error)) return inner.message
    inner = next
  }
  return String(inner)
}
