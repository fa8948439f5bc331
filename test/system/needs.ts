// What the system tests need besides Node. A test that needs something new adds it here and to .ci/run.
import { spawnSync } from "node:child_process"
import { findPostgresTools, POSTGRES_VERSION } from "../support/postgres.js"
import { ROOT } from "../support/processes.js"
import { findChromium, findProgram } from "../support/programs.js"
import { RELEASES } from "../support/released.js"

interface Need {
  readonly name: string
  readonly purpose: string
  readonly remedy: string
  readonly isMet: () => boolean
}

const program = (name: string, debianPackage: string, purpose: string): Need => ({
  name,
  purpose,
  remedy: `apt-get install ${debianPackage}`,
  isMet: () => findProgram(name) !== undefined
})

const hasCommit = (commit: string) =>
  spawnSync("git", ["cat-file", "-e", `${commit}^{commit}`], { cwd: ROOT }).status === 0

const NEEDS: ReadonlyArray<Need> = [
  {
    name: "Linux",
    purpose: "reading a server's memory from /proc",
    remedy: "run in a Linux container",
    isMet: () => process.platform === "linux"
  },
  program("nginx", "nginx-light", "a caching proxy before the server"),
  program("sqlite3", "sqlite3", "following the guide on SQLite files"),
  program("curl", "curl", "following the guide"),
  program("pgbouncer", "pgbouncer", "a connection pooler before PostgreSQL"),
  {
    name: `pg_dump and pg_restore ${POSTGRES_VERSION} or newer`,
    purpose: "restoring a captured database",
    remedy: `apt-get install postgresql-client-${POSTGRES_VERSION}, or set POSTGRES_BIN to their folder`,
    isMet: () => findPostgresTools() !== undefined
  },
  {
    name: "promtool",
    purpose: "checking the manual's alert rules",
    remedy: "apt-get install promtool, or prometheus before Debian 13",
    isMet: () => findProgram("promtool") !== undefined
  },
  program("script", "bsdutils", "running the CLI on a terminal"),
  program("bash", "bash", "the CLI in pipes, and the manual's commands"),
  program("openssl", "openssl", "certificates for HTTP/2 in the browser and for PostgreSQL"),
  program("tar", "tar", "unpacking older releases"),
  program("git", "git", "older releases, and installing the package from git"),
  {
    name: "the git history",
    purpose: "building older releases",
    remedy: "use a full clone, or run git fetch --unshallow",
    isMet: () => Object.values(RELEASES).every(hasCommit)
  },
  {
    name: "chromium",
    purpose: "the consumers in a browser",
    remedy: "apt-get install chromium, or set CHROMIUM to its path",
    isMet: () => findChromium() !== undefined
  },
  program("javac", "default-jdk-headless", "the checks against the Java library"),
  {
    name: "mvn",
    purpose: "fetching the Java library",
    remedy: "apt-get install maven, or set JAVA_PEER_CLASSPATH",
    isMet: () => Boolean(process.env["JAVA_PEER_CLASSPATH"] || findProgram("mvn"))
  }
]

/** One line for each thing that this machine lacks: what it is for, and how to get it. */
export const describeMissing = (): Array<string> =>
  NEEDS.filter(({ isMet }) => !isMet()).map(({ name, purpose, remedy }) => `${name}, for ${purpose}: ${remedy}`)
