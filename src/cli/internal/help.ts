import * as CliConfig from "@effect/cli/CliConfig"
import * as Command from "@effect/cli/Command"
import * as HelpDoc from "@effect/cli/HelpDoc"
import { stripVTControlCharacters } from "node:util"

// The help of `@effect/cli` puts all of a command's options on one line, and takes five lines to describe each. This
// lays the same descriptions out compactly.

/** A command's help, in parts. */
export interface Help {
  readonly name: string
  readonly summary: string
  readonly entries: ReadonlyArray<readonly [name: string, description: string]>
}

const WIDTH = 100
/** What `@effect/cli` says about every value of a kind. */
const BOILERPLATE = /^(A user-defined piece of text|An integer|A true or false value|This (setting|option)|- )/

/** A piece of help as one line of plain text. */
export const plainText = (doc: HelpDoc.HelpDoc): string =>
  stripVTControlCharacters(HelpDoc.toAnsiText(doc)).trim().replace(/\s+/g, " ")

const partsOf = (doc: HelpDoc.HelpDoc): Array<HelpDoc.HelpDoc> =>
  doc._tag === "Sequence" ? [...partsOf(doc.left), ...partsOf(doc.right)] : [doc]

const ownText = (doc: HelpDoc.HelpDoc) =>
  partsOf(doc).filter(HelpDoc.isParagraph).map(plainText).filter((text) => !BOILERPLATE.test(text)).join(" ")

/** Takes a command's help apart. */
export const helpOf = <Name extends string, R, E, A>(command: Command.Command<Name, R, E, A>): Help => {
  const doc = Command.getHelp(command, CliConfig.make({ showBuiltIns: false }))
  const definitions = partsOf(doc).filter(HelpDoc.isDescriptionList).flatMap((list) => list.definitions)
  return {
    name: [...Command.getNames(command)].join(),
    summary: ownText(doc),
    entries: definitions.map(([name, description]) => [
      plainText(HelpDoc.p(name)).replace(/ (text|redacted)\b/, " VALUE").replace(" integer", " N"),
      ownText(description)
    ])
  }
}

const columns = (entries: Help["entries"]) => {
  const indent = Math.max(...entries.map(([name]) => name.length)) + 4
  const line = new RegExp(`\\S.{0,${WIDTH - indent - 1}}(?= |$)`, "g")
  return entries.map(([name, text]) => `  ${name}`.padEnd(indent) + text.match(line)?.join(`\n${" ".repeat(indent)}`))
    .join("\n")
}

/** The help that these arguments ask for, if they do. */
export const helpFor = (args: ReadonlyArray<string>, commands: () => ReadonlyArray<Help>): string | undefined => {
  if (args.length > 0 && !args.includes("--help") && !args.includes("-h")) return undefined
  const command = commands().find(({ name }) => name === args[0])
  if (command === undefined) {
    return `Usage: datareplication COMMAND [options]\n\nKeep one service's data copied into others over plain HTTP.\n\n`
      + `${columns(commands().map(({ name, summary }) => [name, summary]))}\n\nEach command has its own --help.\n`
  }
  const operands = command.entries.flatMap(([name]) => name.startsWith("-") ? [] : [` ${name}`])
  const usage = `Usage: datareplication ${command.name}${operands.join("")} [options]`
  return `${usage}\n\n${command.summary}\n\n${columns(command.entries)}\n`
}
