import type * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Config from "effect/Config"
import * as LogLevel from "effect/LogLevel"
import { count, duration, optional, origins, parsed, parseDuration, secret, toggle } from "../internal/flags.js"

const parsePrefix = (text: string) => {
  const segments = text.split("/").filter((segment) => segment !== "")
  return segments.every((segment) => /^(?!\.\.?$)[\w.~-]+$/.test(segment))
    ? segments.map((segment) => `/${segment}`).join("")
    : undefined
}

const parseLogLevel = (text: string) =>
  LogLevel.allLevels.find(({ _tag, label }) => [_tag, label].some((name) => name.toLowerCase() === text.toLowerCase()))

/** A text that can also come from the environment. */
const setting = (name: string, variable: string, description: string) =>
  optional(
    Options.withFallbackConfig(Options.text(name), Config.string(variable)),
    `${description} Also read from ${variable}.`
  )

/** The flags of `serve`. */
export const serveFlags = {
  store: secret(
    "store",
    "DATAREPLICATION_STORE",
    "memory, a SQLite file, a postgres:// URL or env:NAME. Default: datareplication.db."
  ),
  host: optional(
    Options.text("host"),
    "The address to listen on. Off loopback, writes need --write-token. Default: 127.0.0.1."
  ),
  port: count("port", "The port to listen on; 0 picks a free one. Default: 4437.", 0),
  prefix: optional(
    parsed("prefix", "a path such as /v1", parsePrefix),
    "A path to serve everything under, such as /v1."
  ),
  baseUrl: optional(
    Options.text("base-url"),
    "The server's public URL, for links. The prefix is added unless it ends in it."
  ),
  tlsCert: optional(Options.text("tls-cert"), "A PEM file with the certificate, and its chain, to serve HTTPS with."),
  tlsKey: optional(Options.text("tls-key"), "The PEM file with that certificate's key."),
  readToken: secret("read-token", "DATAREPLICATION_READ_TOKEN", "The bearer token that reads need."),
  writeToken: secret("write-token", "DATAREPLICATION_WRITE_TOKEN", "The bearer token that writes need. It reads too."),
  jwksUrl: setting(
    "jwks-url",
    "DATAREPLICATION_JWKS_URL",
    'The URL of the keys that verify JWTs. A JWT reads the streams in its claim "streams".'
  ),
  jwtSecret: secret(
    "jwt-secret",
    "DATAREPLICATION_JWT_SECRET",
    "In place of --jwks-url, the secret that JWTs are signed with by HS256, of at least 32 bytes."
  ),
  jwtIssuer: setting("jwt-issuer", "DATAREPLICATION_JWT_ISSUER", "The issuer that a JWT has to name."),
  jwtAudience: setting("jwt-audience", "DATAREPLICATION_JWT_AUDIENCE", "The audience that a JWT has to name."),
  readOnly: toggle("read-only", "Refuse every write over HTTP."),
  noListing: toggle("no-listing", "Serve neither the list of streams nor the page at the root."),
  logLevel: optional(
    parsed("log-level", "debug, info, warning, error or none", parseLogLevel),
    "The least level to log: debug, info, warning, error or none. Default: info."
  ),
  logFormat: optional(
    parsed("log-format", "text or json", (text) => text === "text" || text === "json" ? text : undefined),
    "The log's form: text or json. Default: text."
  ),
  corsOrigins: origins(
    "cors-origin",
    "An origin whose web pages may use the server. Default: all may read, except a stream captured with --tables."
  ),
  leader: optional(Options.text("leader"), "The leader's URL, which makes this node a standby on a read-only copy."),
  cacheLive: toggle("cache-live", "Let a CDN answer all followers at one position with one request."),
  compactEvery: duration("compact-every", "Compact every changed stream this often, such as 10m."),
  trim: toggle("trim", "With --compact-every, drop the history that each snapshot covers."),
  auditEvery: optional(
    parsed(
      "audit-every",
      'a duration such as 6h, or "off"',
      (text) => text === "off" ? "off" as const : parseDuration(text)
    ),
    'How often each captured stream is compared with its table and repaired, or "off". Default: 1d.'
  ),
  snapshotGrace: duration("snapshot-grace", "How long a superseded snapshot stays readable. Default: 1h."),
  maxPageBytes: count("max-page-bytes", "The most body bytes in a page. Default: 1000000."),
  maxPageEntities: count("max-page-entities", "The most entities in a page. Default: 10000."),
  maxEntityBytes: count("max-entity-bytes", "The largest entity. Default: 64 MiB."),
  maxHeaderBytes: count("max-header-bytes", "The largest header block of an entity. Default: 32 KiB."),
  maxRequestBytes: count("max-request-bytes", "The largest append or published page. Default: 96 MiB."),
  maxUploadBytes: count("max-upload-bytes", "The bytes that all uploads may hold together. Default: 128 MiB."),
  maxRequestEntities: count("max-request-entities", "The most entities in a request. Default: 100000."),
  maxSnapshotBytes: count("max-snapshot-bytes", "The largest snapshot that can be PUT. Default: 128 MiB."),
  maxLiveReaders: count("max-live-readers", "The most long polls and event streams at a time. Default: 10000."),
  idleTimeout: duration("idle-timeout", "How long a client may stall a request or a response. Default: 30s.")
}

/** What `serve` was given. */
export type ServeFlags = Command.Command.ParseConfig<typeof serveFlags>
