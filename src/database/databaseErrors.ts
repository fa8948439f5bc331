import * as Predicate from "effect/Predicate"
import { describe } from "../internal/safeText.js"
import { RepositoryError } from "../model/errors.js"

const FULL = /^(SQLITE_FULL|53100|ENOSPC)$/
// Busy, connection and operator errors, deadlocks, lock time-outs, and Node's network errors.
const UNAVAILABLE = /^(SQLITE_(BUSY|LOCKED)|08|53|57|40|55P03|25P03|E[A-Z_]+$)/

/** A driver's error as ours. */
export const repositoryError = (error: unknown): RepositoryError => {
  const cause = Predicate.hasProperty(error, "cause") && error.cause !== undefined ? error.cause : error
  const code = Predicate.hasProperty(cause, "code") ? String(cause.code) : undefined
  const detail = describe(cause)
  // node-postgres gives no code for a connection that it finds dead.
  const unavailable = code === undefined ? /connect|timeout/i.test(detail) : UNAVAILABLE.test(code)
  const otherwise = unavailable ? "Unavailable" : "Failed"
  const reason = FULL.test(code ?? "") ? "Full" : otherwise
  return new RepositoryError({ reason, detail: `the database failed: ${detail}`, cause })
}

/** What to do if the failure is that of a SQLite driver without its native part. Such a failure names the driver's files. */
const adviceOnDriver = (detail: string): string | undefined => {
  const isMissing = detail.includes("bindings file")
  if (!isMissing && !detail.includes("NODE_MODULE_VERSION")) return undefined
  const manager = /[\\/]\.pnpm[\\/]/.test(detail) ? "pnpm" : "npm"
  return isMissing && manager === "pnpm"
    ? "pnpm has not built the SQLite driver; run: pnpm approve-builds, and choose better-sqlite3"
    : `the SQLite driver has not been built for this Node; run: ${manager} rebuild better-sqlite3`
}

/** The error for a database that cannot be opened. It has no cause, which might hold the connection string. */
export const openError = (what: string) => (error: unknown): RepositoryError => {
  const { detail, reason } = repositoryError(error)
  return new RepositoryError({ reason, detail: `cannot open ${what}: ${adviceOnDriver(detail) ?? detail}` })
}
