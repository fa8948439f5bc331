import { chmodSync, existsSync, writeFileSync } from "node:fs"
import { connect } from "node:net"
import { dirname } from "node:path"
import { onTestFinished } from "vitest"
import { scratchFile } from "./cleanup.js"
import { Child, freePort, until } from "./processes.js"

const accepts = (port: number) =>
  new Promise<boolean>((done) => {
    const socket = connect(port, "127.0.0.1", () => done(socket.destroy() && true)).on("error", () => done(false))
  })

/** Starts a system program on a free port, with a configuration of its own, until the test ends. */
const startDaemon = async (
  program: string,
  configuration: (port: number, folder: string) => string,
  args: (file: string, folder: string) => Array<string>
) => {
  const file = scratchFile(`${program}.conf`), folder = dirname(file), port = await freePort()
  // Started by root, these programs go on as another user.
  chmodSync(folder, 0o777)
  writeFileSync(file, configuration(port, folder))
  const child = new Child(existsSync(`/usr/sbin/${program}`) ? `/usr/sbin/${program}` : program, args(file, folder))
  onTestFinished(async () => void (await child.stop(program === "nginx" ? "SIGTERM" : "SIGKILL")))
  await until(() => child.isRunning ? accepts(port) : Promise.reject(new Error(`${program} ended: ${child.stderr}`)))
  return { port, folder }
}

/** nginx, with `site` inside its `http` block. Its log is `access.log` in the folder. */
export const startNginx = (site: (port: number, folder: string) => string) =>
  startDaemon(
    "nginx",
    (port, folder) => `daemon off; pid ${folder}/pid; worker_rlimit_nofile 8192; events { worker_connections 4096; }
     http {
       log_format cache '$upstream_cache_status $status $request'; access_log ${folder}/access.log cache;
       ${
         ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((kind) => `${kind}_temp_path ${folder}/${kind};`)
           .join(" ")
       }
       ${site(port, folder)}
     }`,
    (file) => ["-c", file, "-e", "stderr"]
  )

/** PgBouncer in transaction mode before a database, and the URL that leads through it. */
export const startPgBouncer = async (databaseUrl: string): Promise<string> => {
  const url = new URL(databaseUrl)
  const { port } = await startDaemon("pgbouncer", (listenPort) =>
    [
      "[databases]",
      `* = host=${url.hostname} port=${url.port} user=${url.username}${url.password && ` password=${url.password}`}`,
      "[pgbouncer]",
      "listen_addr = 127.0.0.1",
      `listen_port = ${listenPort}`,
      "unix_socket_dir =",
      "auth_type = any",
      "pool_mode = transaction",
      "default_pool_size = 5"
    ].join("\n"), (file) => [...process.getuid?.() === 0 ? ["-u", "nobody"] : [], file])
  url.port = String(port)
  return url.href
}
