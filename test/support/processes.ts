import { type ChildProcessWithoutNullStreams, spawn } from "node:child_process"
import { once } from "node:events"
import { type AddressInfo, createServer } from "node:net"
import { setTimeout as sleep } from "node:timers/promises"
import { fileURLToPath } from "node:url"

export const ROOT = fileURLToPath(new URL("../..", import.meta.url))
export const CLI = `${ROOT}dist/cli/main.js`

export interface Finished {
  readonly code: number | null
  readonly stdout: string
  readonly stderr: string
}

/** A child process whose output is kept. */
export class Child {
  stdout = ""
  stderr = ""
  readonly process: ChildProcessWithoutNullStreams
  readonly finished: Promise<Finished>
  isRunning = true

  constructor(program: string, args: ReadonlyArray<string>, options: { env?: NodeJS.ProcessEnv; cwd?: string } = {}) {
    this.process = spawn(program, args, { cwd: options.cwd ?? ROOT, env: { ...process.env, ...options.env } })
    this.process.stdout.setEncoding("utf8").on("data", (text: string) => {
      this.stdout += text
    })
    this.process.stderr.setEncoding("utf8").on("data", (text: string) => {
      this.stderr += text
    })
    this.process.stdin.on("error", () => {})
    this.finished = once(this.process, "close").then(([code]) => {
      this.isRunning = false
      return { code, stdout: this.stdout, stderr: this.stderr }
    })
  }

  /** Waits until the output matches, and gives the match. */
  async printed(pattern: RegExp): Promise<RegExpExecArray> {
    return until(() => {
      const match = pattern.exec(this.stdout)
      if (!match && !this.isRunning) throw new Error(`ended without printing ${pattern}: ${this.stderr}`)
      return match
    })
  }

  stop(signal: NodeJS.Signals = "SIGKILL"): Promise<Finished> {
    this.process.kill(signal)
    return this.finished
  }
}

/** Waits for something that another process does, which no test clock can move. */
export const until = async <A>(check: () => A | Promise<A>, seconds = 60): Promise<NonNullable<A>> => {
  for (const deadline = Date.now() + seconds * 1000; Date.now() < deadline; await sleep(10)) {
    const value = await check()
    if (value) return value
  }
  throw new Error(`gave up waiting for ${check}`)
}

/** Keeps this machine's own proxy settings from the command line. */
const NO_PROXIES = Object.fromEntries(
  ["http_proxy", "https_proxy", "no_proxy"].flatMap((name) => [[name, undefined], [name.toUpperCase(), undefined]])
)

export const startCli = (args: ReadonlyArray<string>, env: NodeJS.ProcessEnv = {}): Child =>
  new Child(process.execPath, [CLI, ...args], { env: { ...NO_PROXIES, ...env } })

export const runCli = (args: ReadonlyArray<string>, input: string | Uint8Array = "", env?: NodeJS.ProcessEnv) => {
  const child = startCli(args, env)
  child.process.stdin.end(input)
  return child.finished
}

export interface Served {
  readonly url: string
  readonly child: Child
}

export const listening = async (child: Child): Promise<Served> => {
  const [, port] = await child.printed(/listening on http:\/\/\S+:(\d+)\n/)
  return { url: `http://127.0.0.1:${port}`, child }
}

/** Starts `serve`, on a free port unless the arguments name one. */
export const serve = (...args: Array<string>): Promise<Served> =>
  listening(startCli(["serve", ...args.includes("--port") ? [] : ["--port", "0"], ...args]))

/** A port for a server that has to come back on it. It lies below the range that the system hands to other sockets. */
export const freePort = async (): Promise<number> => {
  while (true) {
    const server = createServer().listen(20_000 + Math.floor(Math.random() * 10_000), "127.0.0.1")
    if (!(await once(server, "listening").catch(() => undefined))) continue
    const { port } = server.address() as AddressInfo
    await once(server.close(), "close")
    return port
  }
}
