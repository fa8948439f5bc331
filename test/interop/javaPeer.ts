import { execFileSync, spawnSync } from "node:child_process"
import { mkdirSync, readFileSync } from "node:fs"
import { delimiter, join } from "node:path"
import { createInterface } from "node:readline"
import { Child, ROOT } from "../support/processes.js"

const HERE = join(ROOT, "test/interop")
const TARGET = join(HERE, "target")

export const PEER_MISSING = "Maven cannot provide io.datareplication:datareplication:1.0.1. "
  + "Set JAVA_PEER_CLASSPATH to that library and its dependencies to use a copy of your own."

/** The Java library's class path: from `JAVA_PEER_CLASSPATH`, or else from Maven. Undefined if it cannot be had. */
export const peerClassPath = (): string | undefined => {
  mkdirSync(TARGET, { recursive: true })
  if (process.env["JAVA_PEER_CLASSPATH"]) return process.env["JAVA_PEER_CLASSPATH"]
  const output = join(TARGET, "classpath")
  const { status } = spawnSync("mvn", ["-B", "-q", "dependency:build-classpath", `-Dmdep.outputFile=${output}`], {
    cwd: HERE
  })
  return status === 0 ? readFileSync(output, "utf8").trim() : undefined
}

/** A running `Driver`. */
export class JavaPeer {
  private readonly child: Child
  private readonly lines: AsyncIterator<string>

  constructor(classPath: string) {
    execFileSync("javac", [
      "-proc:none",
      "-cp",
      classPath,
      "-d",
      TARGET,
      "Driver.java",
      "Source.java",
      "Repositories.java"
    ], { cwd: HERE })
    this.child = new Child("java", ["-cp", TARGET + delimiter + classPath, "Driver"])
    this.lines = createInterface(this.child.process.stdout)[Symbol.asyncIterator]()
  }

  /** Runs one command, and gives the lines of its answer. */
  async ask(...words: Array<string | number>): Promise<Array<string>> {
    this.child.process.stdin.write(`${words.join("\t")}\n`)
    const answer: Array<string> = []
    for (let line; (line = await this.lines.next()).value !== "END"; answer.push(line.value)) {
      if (line.done) throw new Error(`the Java driver ended: ${this.child.stderr}`)
    }
    if (answer.at(-1)?.startsWith("ERROR")) throw new Error(answer.at(-1))
    return answer
  }

  async stop(): Promise<void> {
    await this.child.stop()
  }
}
