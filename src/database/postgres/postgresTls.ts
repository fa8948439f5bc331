// The driver reads a URL's TLS parameters itself, but it knows neither `sslrootcert=system` nor PGSSLROOTCERT, takes
// `verify-ca` for `verify-full`, and prints a warning for `require`. So they are taken out of the URL here, and
// reach it as options. Unlike psql, `require` verifies the certificate and the name.
import { readFileSync, statSync } from "node:fs"
import { devNull } from "node:os"
import * as tls from "node:tls"
import type { ClientConfig } from "pg"
import { describe, quoted } from "../../internal/safeText.js"
import { RepositoryError } from "../../model/errors.js"

type Ssl = ClientConfig["ssl"]
type Parameters = Readonly<Record<string, string | undefined>>

const MAX_FILE_BYTES = 4 * 1024 * 1024
const TLS_PARAMETERS = ["ssl", "sslmode", "sslrootcert", "sslcert", "sslkey", "sslnegotiation", "uselibpqcompat"]
const MODES_OF_PGSSLMODE = ["prefer", "require", "verify-ca", "verify-full"]

/** Separates the TLS parameters. The rest stays as it was typed, since the driver accepts more than `URL` does. */
const splitUrl = (url: string): { readonly rest: string; readonly parameters: Parameters } => {
  const [, base, query] = /^([^?#]*)\?([^#]*)/.exec(url.trim()) ?? []
  if (query === undefined) return { rest: url, parameters: {} }
  const isKept = (pair: string) => !TLS_PARAMETERS.some((name) => new URLSearchParams(pair).has(name))
  return {
    rest: `${base}?${query.split("&").filter(isKept).join("&")}`.replace(/\?$/, ""),
    parameters: Object.fromEntries(new URLSearchParams(query))
  }
}

/**
 * The text of a certificate or key file, or else an error that says what is wrong with it. An empty file stands for
 * none, as it does for the driver: deployments mount one where a certificate is optional.
 */
const readPem = (setting: string, path: string): string | RepositoryError => {
  const refuse = (problem: string) => new RepositoryError({ reason: "Failed", detail: `${setting} ${problem}` })
  // What was given may be a private key, so it is not quoted.
  if (path.includes("-----")) return refuse("takes the path of a file, not its content")
  const refuseFile = (problem: string) => refuse(`names ${quoted(path)}, which ${problem}`)
  try {
    const stats = statSync(path, { throwIfNoEntry: false })
    if (!stats) return refuseFile("does not exist; give the file's full path, without ~")
    if (path === devNull) return ""
    if (!stats.isFile()) return refuseFile("is not a file")
    if (stats.size > MAX_FILE_BYTES) return refuseFile("is larger than 4 MiB")
    const text = readFileSync(path, "utf8")
    if (text === "" || text.includes("-----BEGIN ")) return text
    return refuseFile("is not in PEM format: it has no -----BEGIN line")
  } catch (error) {
    return refuseFile(`this user cannot read (${describe(error).split(",")[0]})`)
  }
}

const requirePem = (setting: string, path: string): string => {
  const pem = readPem(setting, path)
  if (typeof pem !== "string") throw pem
  return pem
}

const pemInVariable = (name: string): string | RepositoryError | undefined => {
  const path = process.env[name]
  return path && path !== "system" ? readPem(name, path) : undefined
}

/** What Node trusts as long as no `ca` is given. Node 20 cannot be asked for it. */
const defaultAuthorities = (): ReadonlyArray<string> => {
  const { getCACertificates }: { rootCertificates: unknown; getCACertificates?: () => Array<string> } = tls
  if (getCACertificates) return getCACertificates()
  const extra = pemInVariable("NODE_EXTRA_CA_CERTS")
  return typeof extra === "string" ? [...tls.rootCertificates, extra] : tls.rootCertificates
}

const withoutSpace = (pem: string) => pem.replace(/\s/g, "")

/** Whether a file has one of Node's own authorities, as a system's bundle does. */
const hasPublicAuthority = (pem: string): boolean => {
  const bundle = withoutSpace(pem)
  return tls.rootCertificates.some((root) => bundle.includes(withoutSpace(root)))
}

/** Whom to trust. The name goes unchecked only under the user's own authority, as a public one signs for anybody. */
const trust = (mode: string, { sslrootcert, uselibpqcompat }: Parameters): tls.ConnectionOptions => {
  if (sslrootcert === "system") return {}
  if (!sslrootcert) {
    // The variable may be meant for another database, so it neither shuts out a public certificate nor spares its name.
    const added = pemInVariable("PGSSLROOTCERT")
    return typeof added === "string" && added !== "" ? { ca: [...defaultAuthorities(), added] } : {}
  }
  const ca = requirePem("sslrootcert", sslrootcert)
  if (ca === "") return {}
  const skipsName = mode === "verify-ca" && (uselibpqcompat === "true" || !hasPublicAuthority(ca))
  return skipsName ? { ca, checkServerIdentity: () => undefined } : { ca }
}

/** What a mode means under the driver's `uselibpqcompat=true`. */
const libpqMode = (mode: string, hasRoot: boolean): string => {
  if (mode === "require") return hasRoot ? "verify-ca" : "no-verify"
  if (mode === "prefer") return "no-verify"
  return mode === "no-verify" ? "verify-full" : mode
}

/** The mode in force, if there is anything to do here. The URL comes first, then the `ssl` option, then PGSSLMODE. */
const modeOf = (parameters: Parameters, option: Ssl): string | undefined => {
  const { ssl, sslcert, sslkey, sslmode, sslnegotiation, sslrootcert, uselibpqcompat } = parameters
  if (sslmode) return uselibpqcompat === "true" ? libpqMode(sslmode, Boolean(sslrootcert)) : sslmode
  const variable = process.env["PGSSLMODE"] ?? ""
  const verifying = variable === "verify-ca" ? variable : "verify-full"
  if (sslrootcert || sslcert || sslkey) return verifying
  if (ssl !== undefined) return ssl === "true" || ssl === "1" ? verifying : undefined
  if (sslnegotiation === "direct" || option === true) return verifying
  return option === undefined && MODES_OF_PGSSLMODE.includes(variable) ? verifying : undefined
}

/** The driver's options for a URL and an `ssl` option. It throws a `RepositoryError` for a file that is of no use. */
export const tlsOptions = (url: string | undefined, option: Ssl): ClientConfig => {
  const { parameters, rest } = splitUrl(url ?? "")
  const mode = modeOf(parameters, option)
  if (mode === undefined) return { connectionString: url, ssl: option }
  const connectionString = url && rest
  if (mode === "disable") return { connectionString, ssl: false }
  const { channel_binding = process.env["PGCHANNELBINDING"], sslcert, sslkey, sslnegotiation } = parameters
  // Not every version of the driver's types has the last two.
  const options = {
    connectionString,
    ssl: {
      ...mode === "no-verify" ? { rejectUnauthorized: false } : trust(mode, parameters),
      ...sslcert && { cert: requirePem("sslcert", sslcert) },
      ...sslkey && { key: requirePem("sslkey", sslkey) }
    },
    enableChannelBinding: channel_binding === "require",
    ...sslnegotiation === "direct" && { sslnegotiation: "direct" as const }
  }
  return options
}

const UNTRUSTED = /^(DEPTH_ZERO_SELF_SIGNED_CERT|SELF_SIGNED_CERT_IN_CHAIN|UNABLE_TO_(GET_ISSUER|VERIFY_LEAF)\w+)$/
// The words of PostgreSQL from 14, of older ones, of PgBouncer, and of hosts' proxies.
const DEMANDS_TLS = /pg_hba\.conf.*(no encryption|SSL off)|SSL (connection is )?required|connection is insecure/i
const ROOT_FILE = "sslrootcert=/path/to/ca.pem"

const adviceOnTrust = (rootFile: string | undefined): string => {
  const wanted = "the root certificate that the database's host offers for download"
  if (rootFile === "system") return `it is private, so replace sslrootcert=system with ${ROOT_FILE}, ${wanted}`
  if (rootFile) return `nothing in ${quoted(rootFile)} has signed it, so set sslrootcert to ${wanted}`
  const inVariable = pemInVariable("PGSSLROOTCERT")
  const advice = `add ${ROOT_FILE} to the URL's parameters, with ${wanted}`
  if (inVariable === undefined) return `unlike psql, sslmode=require verifies it, so ${advice}`
  return typeof inVariable === "string"
    ? `nothing in the file of PGSSLROOTCERT has signed it, so ${advice}`
    : inVariable.detail
}

/** What is wrong and what to change, if a failure to connect is about TLS. */
export const adviceOnTls = (error: unknown, url: string | undefined): string | undefined => {
  if (error instanceof RepositoryError) return error.detail
  const code = error instanceof Error && "code" in error ? String(error.code) : ""
  const message = describe(error).trim()
  const { sslrootcert } = splitUrl(url ?? "").parameters
  if (UNTRUSTED.test(code)) return `the server's certificate is not trusted (${message}); ${adviceOnTrust(sslrootcert)}`
  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") {
    const root = sslrootcert && sslrootcert !== "system" ? "" : `&${ROOT_FILE}`
    return `the server's certificate is for another name (${message}); connect by that name, or, if the authority `
      + `signs only your own servers, set sslmode=verify-ca${root} in the URL, with no public authority in that file`
  }
  if (message.includes("does not support SSL")) {
    return "the server does not offer TLS; turn it on there, or set sslmode=disable in the URL to connect unencrypted"
  }
  if (message.includes("requires a valid client certificate")) {
    return `${message}; add sslcert=/path/to/client.pem&sslkey=/path/to/client.key to the URL's parameters`
  }
  return DEMANDS_TLS.test(message)
    ? `the server refuses this connection without TLS (${message}); set sslmode=require in the URL`
    : undefined
}
