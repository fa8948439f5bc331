import * as Effect from "effect/Effect"
import * as Fs from "node:fs"
import { describe, quoted } from "../../internal/safeText.js"
import { IoError } from "../internal/terminal.js"

/** Far more than any checkpoint, so that a wrong file is not read into memory. */
const MAX_FILE_BYTES = 1024 * 1024

/** The file of `watch --checkpoint`. */
export interface CheckpointFile {
  /** What it held at the start. Empty if there was no such file. */
  readonly text: string
  /** Replaces it in one step. Call it once the lines before the checkpoint have been printed. */
  readonly save: (checkpoint: string) => Effect.Effect<void, IoError>
}

/** `writeFileSync` can flush only from Node 20.10 on. */
const writeDurably = (path: string, text: string) => {
  const descriptor = Fs.openSync(path, "w")
  try {
    Fs.writeFileSync(descriptor, text)
    Fs.fsyncSync(descriptor)
  } finally {
    Fs.closeSync(descriptor)
  }
}

/** Reads the file, and fails now, before anything is printed, if it could not be replaced later. */
export const openCheckpointFile = (given: string): Effect.Effect<CheckpointFile, IoError> => {
  const attempt = <A>(action: () => A) =>
    Effect.try({
      try: action,
      catch: (cause) => new IoError({ message: `cannot keep a checkpoint in ${quoted(given)}: ${describe(cause)}` })
    })
  return attempt(() => {
    const found = Fs.statSync(given, { throwIfNoEntry: false })
    if (given === "" || (found && !found.isFile())) throw new Error("it is not a file")
    if (found && found.size > MAX_FILE_BYTES) throw new Error("it is over 1 MiB, so it holds something else")
    // A rename would replace a symbolic link, and not the file behind it.
    const path = found ? Fs.realpathSync(given) : given
    // Nobody else has a file of this name, and it is the same in each run, so what a kill leaves is removed here.
    const draft = `${path}.datareplication-draft`
    Fs.writeFileSync(draft, "")
    Fs.rmSync(draft)
    const printsToFile = Fs.fstatSync(process.stdout.fd).isFile()
    const save = (checkpoint: string) =>
      attempt(() => {
        // After a power cut, the checkpoint must not be ahead of the lines.
        if (printsToFile) Fs.fsyncSync(process.stdout.fd)
        writeDurably(draft, `${checkpoint}\n`)
        Fs.renameSync(draft, path)
      })
    return { text: found ? Fs.readFileSync(path, "utf8") : "", save }
  })
}
