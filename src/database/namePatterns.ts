// An entry of a list of tables is a name with its parts between dots, in each of which `*` stands for any text.

import { foldSqliteName } from "./names.js"

/** Whether a pattern matches all of a name. */
export const matchesName = (pattern: string, name: string, ignoresCase: boolean): boolean => {
  const [text, pieces] = ignoresCase
    ? [foldSqliteName(name), foldSqliteName(pattern).split("*")]
    : [name, pattern.split("*")]
  if (pieces.length === 1) return text === pieces[0]
  if (!text.startsWith(pieces[0]!)) return false
  let at = pieces[0]!.length
  for (const piece of pieces.slice(1, -1)) {
    const found = text.indexOf(piece, at)
    if (found < 0) return false
    at = found + piece.length
  }
  return text.slice(at).endsWith(pieces.at(-1)!)
}

/** Whether an entry matches a name of so many parts. A name that has a dot itself can be given as it is, but not as a pattern. */
export const matchesParts = (entry: string, parts: ReadonlyArray<string>, ignoresCase: boolean): boolean => {
  const patterns = entry.split(".")
  if (patterns.length !== parts.length) return entry === parts.join(".")
  return patterns.every((pattern, index) => matchesName(pattern, parts[index]!, ignoresCase))
}
