import { chmodSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { connect } from "node:net"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { Child, freePort, ROOT, until } from "./processes.js"
import { findProgram } from "./programs.js"

const accepts = (port: number) =>
  new Promise<boolean>((done) => {
    const socket = connect(port, "127.0.0.1", () => done(socket.destroy() && true)).on("error", () => done(false))
  })

type AtEnd = (stop: () => Promise<void>) => void

/** Starts a system program on a free port, with a configuration of its own, until the test ends. */
const startDaemon = async (
  program: string,
  configuration: (port: number, folder: string) => string,
  args: (file: string, folder: string) => Array<string>,
  atEnd: AtEnd
) => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
  const file = join(folder, `${program}.conf`)
  const port = await freePort()
  // Started by root, these programs go on as another user.
  chmodSync(folder, 0o777)
  writeFileSync(file, configuration(port, folder))
  const child = new Child(findProgram(program) ?? program, args(file, folder))
  atEnd(() =>
    child.stop(program === "nginx" ? "SIGTERM" : "SIGKILL").then(() => rmSync(folder, { recursive: true, force: true }))
  )
  await until(() => child.isRunning ? accepts(port) : Promise.reject(new Error(`${program} ended: ${child.stderr}`)))
  return { port, folder }
}

/** nginx, with `site` inside its `http` block. Its log is `access.log` in the folder. */
const startNginx = (site: (port: number, folder: string) => string, atEnd: AtEnd) =>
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
    (file) => ["-c", file, "-e", "stderr"],
    atEnd
  )

/** PgBouncer in transaction mode before a database, and the URL that leads through it. */
export const startPgBouncer = async (databaseUrl: string, atEnd: AtEnd, poolSize = 5): Promise<string> => {
  const url = new URL(databaseUrl)
  const { port } = await startDaemon(
    "pgbouncer",
    (listenPort) =>
      [
        "[databases]",
        `* = host=${url.hostname} port=${url.port} user=${url.username}${url.password && ` password=${url.password}`}`,
        "[pgbouncer]",
        "listen_addr = 127.0.0.1",
        `listen_port = ${listenPort}`,
        "unix_socket_dir =",
        "auth_type = any",
        "pool_mode = transaction",
        // Whatever relies on a session's state then fails at once, and not only under load.
        "server_round_robin = 1",
        `default_pool_size = ${poolSize}`
      ].join("\n"),
    (file) => [...process.getuid?.() === 0 ? ["-u", "nobody"] : [], file],
    atEnd
  )
  url.port = String(port)
  return url.href
}

/** nginx before a server's port, configured as the manual says; with `isLive`, as it says for `--cache-live`. */
export const startManualNginx = (origin: number, isLive: boolean, atEnd: AtEnd) => {
  const [site = "", live = ""] = Array.from(
    readFileSync(`${ROOT}docs/deployment.md`, "utf8").matchAll(/^```nginx\n([^]*?)^```$/gm),
    ([, text]) => text
  )
  // Only the addresses and the cache's folder differ.
  return startNginx(
    (port, folder) =>
      (isLive ? site.replace(/^ *location \/ \{[^}]*\}/m, () => live) : site).replace(
        "listen 8080",
        `listen 127.0.0.1:${port} backlog=4096`
      ).replace(":4437", `:${origin}`)
        .replace("/var/cache/nginx/datareplication", `${folder}/cache`),
    atEnd
  )
}
