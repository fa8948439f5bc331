// Just enough of SQL's syntax to find where an expression ends.

const TOKEN =
  /--[^\n]*|\/\*.*?\*\/|\b[Ee]'(?:[^'\\]|\\.|'')*'|'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|\$(\w*)\$.*?\$\1\$|\/\*|\w+|./gs

/** Each token with the number of parentheses that are open after it. Comments become blanks. */
const tokensOf = (sql: string) => {
  let depth = 0
  return Array.from(sql.matchAll(TOKEN), ([text]) => {
    if (text === "(") depth++
    if (text === ")") depth--
    const isComment = /^(--|\/\*.)/s.test(text)
    return { text: isComment ? " " : text, depth }
  })
}

/** Whether text stays inside the parentheses that are put around it. */
export const isOneExpression = (sql: string): boolean => {
  const tokens = tokensOf(sql)
  return tokens.at(-1)?.depth === 0
    && tokens.every(({ depth, text }) => depth >= 0 && ![";", "'", '"', "/*"].includes(text))
}

/** The columns that an expression may name. */
export const mentionedIn = <C extends { readonly name: string }>(
  sql: string,
  columns: ReadonlyArray<C>
): ReadonlyArray<C> => {
  const text = sql.toLowerCase().replaceAll('""', '"')
  const words = new Set(text.match(/\w+/g))
  return columns.filter(({ name }) =>
    /^\w+$/.test(name) ? words.has(name.toLowerCase()) : text.includes(name.toLowerCase())
  )
}

/** The terms of a `CREATE INDEX`, without their directions, and its condition. */
export const partsOfIndex = (
  sql: string
): { readonly terms: ReadonlyArray<string>; readonly where: string | undefined } => {
  const tokens = tokensOf(sql)
  const open = tokens.findIndex(({ depth }) => depth > 0)
  const close = tokens.findIndex(({ depth }, index) => index > open && depth === 0)
  const terms = [""]
  for (const { depth, text } of tokens.slice(open + 1, close)) {
    if (depth === 1 && text === ",") terms.push("")
    else terms[terms.length - 1] += text
  }
  return {
    terms: terms.map((term) => term.replace(/\b(asc|desc)\s*$/i, "")),
    where: /^\s*where(.*)$/is.exec(tokens.slice(close + 1).map(({ text }) => text).join(""))?.[1]
  }
}

/** The collation of each column of a SQLite `CREATE TABLE`, in order, unless it is the default. No pragma gives it. */
export const collationsIn = (sql: string): ReadonlyArray<string | undefined> =>
  partsOfIndex(sql).terms.map((definition) => {
    const words = tokensOf(definition).filter(({ depth, text }) => depth === 0 && text.trim() !== "")
    const at = words.findLastIndex(({ text }) => text.toUpperCase() === "COLLATE")
    const name = at < 0 ? undefined : words[at + 1]?.text.replaceAll(/["'`]/g, "").toUpperCase()
    return name === "BINARY" ? undefined : name
  })
