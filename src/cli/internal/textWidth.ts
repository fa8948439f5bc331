/** The selector that makes an emoji of a narrow symbol takes the second column. */
const ZERO_WIDTH = /(?!\uFE0F)[\p{Mn}\p{Me}\u200B-\u200D]/u
/** Emoji, and the blocks of East Asian scripts. The few narrow characters among them only make a line shorter. */
const WIDE =
  /[\p{Emoji_Presentation}\u1100-\u115F\u2329\u232A\u2E80-\uA4CF\uA960-\uA97F\uAC00-\uD7A3\uF900-\uFAFF\uFE10-\uFE19\uFE30-\uFE6F\uFF01-\uFF60\uFFE0-\uFFE6\u{16FE0}-\u{1B2FF}\u{1F200}-\u{1F2FF}\u{20000}-\u{3FFFD}]/u

const columnsOf = (character: string) => {
  if (ZERO_WIDTH.test(character)) return 0
  return WIDE.test(character) ? 2 : 1
}

/** How many columns of a terminal a text takes. */
export const widthOf = (text: string): number =>
  Array.from(text).reduce((sum, character) => sum + columnsOf(character), 0)

/** Cuts a text into lines of at most `width` columns. */
export const wrap = (text: string, width: number): Array<string> => {
  const lines = [""]
  let used = 0
  for (const character of text) {
    const columns = columnsOf(character)
    if (used > 0 && used + columns > width) {
      lines.push("")
      used = 0
    }
    lines[lines.length - 1] += character
    used += columns
  }
  return lines
}
