#!/usr/bin/env node
import * as Command from "@effect/cli/Command"
import * as ValidationError from "@effect/cli/ValidationError"
import * as NodeFileSystem from "@effect/platform-node/NodeFileSystem"
import * as NodePath from "@effect/platform-node/NodePath"
import * as NodeRuntime from "@effect/platform-node/NodeRuntime"
import * as NodeTerminal from "@effect/platform-node/NodeTerminal"
import * as HttpClient from "@effect/platform/HttpClient"
import * as Cause from "effect/Cause"
import * as Console from "effect/Console"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as Predicate from "effect/Predicate"
import { createRequire } from "node:module"
import { setFlagsFromString } from "node:v8"
import { describe, escapeControls, printable } from "../internal/safeText.js"
import { captureCommand } from "./commands/captureCommand.js"
import { compactCommand } from "./commands/compactCommand.js"
import { feedCommand, snapshotCommand } from "./commands/printCommands.js"
import { publishCommand } from "./commands/publishCommand.js"
import { replicateCommand } from "./commands/replicateCommand.js"
import { schemaCommand } from "./commands/schemaCommand.js"
import { serveCommand } from "./commands/serveCommand.js"
import { deleteCommand, infoCommand, lsCommand } from "./commands/streamCommands.js"
import { verifyCommand } from "./commands/verifyCommand.js"
import { watchCommand } from "./commands/watchCommand.js"
import { checkedArguments } from "./internal/commandLine.js"
import { helpFor, helpOf, plainText } from "./internal/help.js"
import { withHint } from "./internal/hints.js"
import { reportingOutages, textLogger } from "./internal/logging.js"
import { endStatus, OutputClosed, PartlyDone, print, report } from "./internal/terminal.js"
import { proxyAwareTransport } from "./proxy/proxyAwareTransport.js"

const { version }: { version: string } = createRequire(import.meta.url)("../../package.json")

const http = Layer.provide(
  Layer.effect(HttpClient.HttpClient, Effect.map(HttpClient.HttpClient, reportingOutages)),
  proxyAwareTransport(process.env)
)

const commands = [
  serveCommand,
  captureCommand,
  publishCommand,
  lsCommand,
  infoCommand,
  feedCommand,
  snapshotCommand,
  compactCommand,
  replicateCommand,
  watchCommand,
  verifyCommand,
  schemaCommand,
  deleteCommand
] as const
const cli = Command.make("datareplication").pipe(
  Command.withSubcommands(commands),
  Command.run({ name: "datareplication", version })
)
// The commands differ in types that their help does not depend on.
type AnyCommand = Command.Command<string, unknown, unknown, unknown>
const helps = new Map(
  commands.map((command) => [[...Command.getNames(command as AnyCommand)].join(), () => helpOf(command as AnyCommand)])
)

/** A URL's user and password, or whatever follows `--flag=`, `?` or `password=`. The groups are what may be shown. */
const POSSIBLE_SECRET = /(:\/*)[^\s':]*(?::\S*)?@|(--[\w-]+=|\?|password=)[^']*/gi

/** A failure's tag and message, with no stack. */
const explain = (failure: unknown): string => {
  if (failure instanceof PartlyDone) return `${explain(failure.failure)}\n${failure.note}`
  if (ValidationError.isValidationError(failure)) {
    // The message quotes a stray argument, which may be a misplaced secret.
    const text = plainText(failure.error).replace(POSSIBLE_SECRET, "$1$2…")
    return `UsageError: ${printable(text)} (see --help)`
  }
  if (!Predicate.hasProperty(failure, "_tag") || !(failure instanceof Error)) {
    return `Error: ${printable(describe(failure))}`
  }
  const message = failure._tag === "SqlError" ? describe(failure) : withHint(failure.message)
  return `${String(failure._tag)}: ${message.split("\n").map(escapeControls).join("\n")}`
}

const onFailure = (cause: Cause.Cause<unknown>) =>
  Effect.sync(() => {
    const failure = Cause.squash(cause)
    if (failure instanceof OutputClosed) return
    report(explain(failure))
    process.exitCode = 1
  })

/** A usage error is printed once, by `explain`. */
const withQuietErrors = <A, E, R>(effect: Effect.Effect<A, E, R>) =>
  Console.consoleWith((console) => Console.withConsole(effect, { ...console, error: () => Effect.void }))

// Batches of short-lived objects otherwise teach V8 to make them in the old generation, where they cost far more.
setFlagsFromString("--no-allocation-site-pretenuring")
// On a large machine V8 lets garbage grow to several times the live heap, which here is mostly code.
setFlagsFromString("--heap-growing-percent=75")

// A failed write is reported to its own callback; without a listener it would also crash the process.
for (const output of [process.stdout, process.stderr]) output.on("error", () => {})

Effect.gen(function*() {
  const args = process.argv.slice(2)
  const help = helpFor(args, () => Array.from(helps.values(), (make) => make()))
  if (help !== undefined) return yield* print(help)
  const checked = yield* checkedArguments(args, helps)
  yield* withQuietErrors(cli([...process.argv.slice(0, 2), ...checked]))
}).pipe(
  Effect.provide([
    NodeFileSystem.layer,
    NodePath.layer,
    NodeTerminal.layer,
    http,
    Logger.replace(Logger.defaultLogger, textLogger)
  ]),
  Effect.withTracerEnabled(false),
  Effect.catchAllCause(onFailure),
  Effect.ensuring(Effect.sync(endStatus)),
  NodeRuntime.runMain({ disablePrettyLogger: true })
)
