/** Parameters by lower-case name, and where they end. */
export interface Parameters {
  readonly values: ReadonlyMap<string, string>
  readonly end: number
}

/** The index of the first of `stops` at or after `from`, or the text's length. */
export const scanTo = (text: string, from: number, stops: string): number => {
  let at = from
  while (at < text.length && !stops.includes(text[at]!)) at++
  return at
}

/** Reads `; name=value` pairs from `from` up to the end or an unquoted comma. The first of a repeated name counts. */
export const parseParameters = (text: string, from: number): Parameters => {
  const values = new Map<string, string>()
  let at = scanTo(text, from, ";,")
  while (text[at] === ";") {
    const nameEnd = scanTo(text, at + 1, "=;,")
    const name = text.slice(at + 1, nameEnd).trim().toLowerCase()
    let value = ""
    at = nameEnd
    if (text[at] === "=") {
      do at++
      while (text[at] === " " || text[at] === "\t")
      if (text[at] === '"') {
        for (at++; at < text.length && text[at] !== '"'; at++) {
          if (text[at] === "\\") at++
          value += text[at] ?? ""
        }
      } else {
        value = text.slice(at, scanTo(text, at, ";,")).trim()
      }
      at = scanTo(text, at, ";,")
    }
    if (!values.has(name)) values.set(name, value)
  }
  return { values, end: at }
}
