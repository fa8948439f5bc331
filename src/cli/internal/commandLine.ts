import * as Options from "@effect/cli/Options"
import * as Data from "effect/Data"
import * as Either from "effect/Either"
import type { Help } from "./help.js"

/** The flags that every command takes. */
const BUILT_IN = ["--help", "--version", "--wizard", "--completions", "--log-level"]

const distance = (a: string, b: string) => {
  let row = Array.from({ length: b.length + 1 }, (_, index) => index)
  for (const [at, letter] of a.split("").entries()) {
    const next = [at + 1]
    for (let index = 0; index < b.length; index++) {
      next.push(Math.min(next[index]! + 1, row[index + 1]! + 1, row[index]! + Number(letter !== b[index])))
    }
    row = next
  }
  return row[b.length]!
}

const unknown = (what: string, typed: string, known: ReadonlyArray<string>) => {
  const [nearest] = known.filter((name) =>
    distance(typed, name) <= 2 || (typed.length > 4 && name.includes(typed.replace(/^--/, "")))
  )
    .toSorted((a, b) => distance(typed, a) - distance(typed, b))
  return new UsageError({
    message: `there is no ${what} ${typed}${nearest ? `; did you mean ${nearest}?` : ""} (see --help)`
  })
}

/** A command or a flag does not exist. */
export class UsageError extends Data.TaggedError("UsageError")<{ readonly message: string }> {}

/**
 * The arguments in the form that the parser reads rightly. It would take a mistyped flag for a file's name, and for a
 * flag that can be repeated it knows no `--flag=value` and trims the value.
 */
export const checkedArguments = (
  given: ReadonlyArray<string>,
  commands: ReadonlyMap<string, () => Help>
): Either.Either<ReadonlyArray<string>, UsageError> => {
  const [name = "", ...rest] = given
  const help = commands.get(name.toLowerCase())
  const checked = [name]
  if (!help && /^\w{1,30}$/.test(name)) return Either.left(unknown("command", name, [...commands.keys()]))
  if (!help || !rest.some((arg) => arg.startsWith("--"))) return Either.right(given)
  const usages = help().entries.map(([usage]) => usage).filter((usage) => usage.startsWith("--"))
  const takesValue = new Map([
    ...BUILT_IN.map((flag) => [flag, false] as const),
    ...usages.map((usage) => [/^[\w-]+/.exec(usage)![0], usage.includes(" ")] as const)
  ])
  while (rest.length > 0 && rest[0] !== "--") {
    const arg = rest.shift()!
    const [, typed, inline] = /^(--[\w-]{1,60})(?:=(.*))?$/s.exec(arg) ?? []
    const flag = typed?.toLowerCase()
    if (flag && !takesValue.has(flag)) return Either.left(unknown("flag", flag, [...takesValue.keys()]))
    const value = flag && takesValue.get(flag) ? inline ?? rest.shift() : undefined
    checked.push(...value === undefined ? [arg] : [flag!, flag === "--key" ? GUARD + value + GUARD : value])
  }
  return Either.right([...checked, ...rest])
}

/** No argument can have this character. */
const GUARD = "\0"

/** The `--key` flag, whose values keep their blanks. */
export const keyFlag = (description: string): Options.Options<Array<string>> =>
  Options.text("key").pipe(
    Options.withDescription(description),
    Options.repeated,
    Options.map((values) => values.map((value) => value.replaceAll(GUARD, "")))
  )
