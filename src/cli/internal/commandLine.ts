import * as Options from "@effect/cli/Options"
import * as Data from "effect/Data"
import * as Either from "effect/Either"
import type { Help } from "./help.js"

/** The flags that every command takes. */
const BUILT_IN = ["--help", "--version", "--wizard", "--completions", "--log-level"]

const editDistance = (a: string, b: string) => {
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

/** The error for a command or flag that does not exist. It suggests the most similar one that does. */
const unknownName = (what: string, typed: string, known: ReadonlyArray<string>) => {
  const isSimilar = (name: string) =>
    editDistance(typed, name) <= 2 || (typed.length > 4 && name.includes(typed.replace(/^--/, "")))
  const [nearest] = known.filter(isSimilar).toSorted((a, b) => editDistance(typed, a) - editDistance(typed, b))
  const suggestion = nearest ? `; did you mean ${nearest}?` : ""
  return new UsageError({ message: `there is no ${what} ${typed}${suggestion} (see --help)` })
}

/** A command or a flag does not exist. */
export class UsageError extends Data.TaggedError("UsageError")<{ readonly message: string }> {}

/** Put around a value so that the parser cannot trim its blanks. No argument can have this character itself. */
const TRIM_GUARD = "\0"

/** Each flag of a command, and whether it takes a value. */
const flagsOf = (help: Help): ReadonlyMap<string, boolean> => {
  const usages = help.entries.map(([usage]) => usage).filter((usage) => usage.startsWith("--"))
  return new Map([
    ...BUILT_IN.map((flag) => [flag, false] as const),
    ...usages.map((usage) => [/^[\w-]+/.exec(usage)![0], usage.includes(" ")] as const)
  ])
}

/** Refuses unknown flags, and makes two arguments of each flag and its value. What follows `--` stays as it is. */
const checkedFlags = (
  args: ReadonlyArray<string>,
  takesValue: ReadonlyMap<string, boolean>
): Either.Either<ReadonlyArray<string>, UsageError> => {
  const rest = [...args]
  const checked: Array<string> = []
  while (rest.length > 0 && rest[0] !== "--") {
    const arg = rest.shift()!
    const [, typed, inline] = /^(--[\w-]{1,60})(?:=(.*))?$/s.exec(arg) ?? []
    if (typed === undefined) {
      checked.push(arg)
      continue
    }
    const flag = typed.toLowerCase()
    if (!takesValue.has(flag)) return Either.left(unknownName("flag", flag, [...takesValue.keys()]))
    const value = takesValue.get(flag) ? inline ?? rest.shift() : undefined
    if (value === undefined) checked.push(arg)
    else checked.push(flag, flag === "--key" ? TRIM_GUARD + value + TRIM_GUARD : value)
  }
  return Either.right([...checked, ...rest])
}

/**
 * Checks and rewrites the arguments before `@effect/cli` parses them. It would take a mistyped flag for a file's name.
 * And for a flag that can be repeated, it does not understand `--flag=value`, and it trims the value.
 */
export const checkedArguments = (
  given: ReadonlyArray<string>,
  commands: ReadonlyMap<string, () => Help>
): Either.Either<ReadonlyArray<string>, UsageError> => {
  const [name = "", ...rest] = given
  const help = commands.get(name.toLowerCase())
  if (!help && /^\w{1,30}$/.test(name)) return Either.left(unknownName("command", name, [...commands.keys()]))
  if (!help || !rest.some((arg) => arg.startsWith("--"))) return Either.right(given)
  return Either.map(checkedFlags(rest, flagsOf(help())), (checked) => [name, ...checked])
}

/** The `--key` flag, whose values keep their blanks. */
export const keyFlag = (description: string): Options.Options<Array<string>> =>
  Options.text("key").pipe(
    Options.withDescription(description),
    Options.repeated,
    Options.map((values) => values.map((value) => value.replaceAll(TRIM_GUARD, "")))
  )
