import * as Either from "effect/Either"
import { BlockList, isIP } from "node:net"
import { unescape } from "node:querystring"

/** A proxy that the environment names. */
export interface ProxyServer {
  /** How messages refer to it. This has no credentials. */
  readonly label: string
  readonly host: string
  readonly port: number
  readonly usesTls: boolean
  /** What each request to it carries. */
  readonly headers: { readonly "proxy-authorization"?: string }
}

/** The variables of a process. */
export type Environment = Readonly<Record<string, string | undefined>>

/** As in curl, the name in lower case wins. */
const variableIn = (env: Environment, lowerCase: string) => {
  const name = env[lowerCase] === undefined ? lowerCase.toUpperCase() : lowerCase
  return { name, value: env[name]?.trim() ?? "" }
}

const bareHost = (host: string) => host.replace(/^\[|\]$|\.$/g, "")
const portOf = ({ port, protocol }: URL) => Number(port || (protocol === "https:" ? 443 : 80))

/** Whether a host is an address within a range such as `10.0.0.0/8`, or is the one address that is given. */
const isInRange = (host: string, range: string) => {
  const [address = "", length] = range.split("/")
  const version = isIP(address)
  if (version === 0 || isIP(host) !== version) return false
  const { family, mostBits } = version === 4
    ? { family: "ipv4", mostBits: 32 } as const
    : { family: "ipv6", mostBits: 128 } as const
  if (length !== undefined && !(/^\d+$/.test(length) && Number(length) <= mostBits)) return false
  const list = new BlockList()
  list.addSubnet(address, Number(length ?? mostBits), family)
  return list.check(host, family)
}

/** Whether an entry of `NO_PROXY` covers a URL. */
const covers = (entry: string, url: URL) => {
  if (entry === "*") return true
  const [, pattern = entry, port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(entry) ?? []
  if (port !== undefined && Number(port) !== portOf(url)) return false
  const host = bareHost(url.hostname)
  if (isIP(host) !== 0) return isInRange(host, bareHost(pattern))
  const domain = bareHost(pattern).replace(/^\*?\./, "")
  return domain !== "" && (host === domain || host.endsWith(`.${domain}`))
}

/** To a proxy, these would mean its own machine. */
const THIS_MACHINE = ["localhost", "127.0.0.0/8", "0.0.0.0", "::1", "::", "::ffff:127.0.0.0/104"]

const parseProxy = (name: string, value: string): Either.Either<ProxyServer, string> => {
  const text = value.includes("://") ? value : `http://${value}`
  const url = URL.canParse(text) ? new URL(text) : undefined
  // A password with a bare `/`, `?` or `#` leaves an `@` after the host, and a part of itself in the place of the port.
  if (!url || !/^https?:$/.test(url.protocol) || `${url.pathname}${url.search}${url.hash}`.includes("@")) {
    return Either.left(`${name} is not an http:// or https:// URL with its user and password percent-encoded`)
  }
  const credentials = Buffer.from(`${unescape(url.username)}:${unescape(url.password)}`).toString("base64")
  return Either.right({
    label: `the proxy ${url.origin} (${name})`,
    host: bareHost(url.hostname),
    port: portOf(url),
    usesTls: url.protocol === "https:",
    headers: url.username || url.password ? { "proxy-authorization": `Basic ${credentials}` } : {}
  })
}

/** The proxy for a URL, or what is wrong with its setting. Undefined if the URL is reached directly. */
export const proxyFor = (env: Environment, url: URL): Either.Either<ProxyServer, string> | undefined => {
  const { name, value } = variableIn(env, url.protocol === "https:" ? "https_proxy" : "http_proxy")
  if (value === "") return undefined
  const exceptions = [...THIS_MACHINE, ...variableIn(env, "no_proxy").value.toLowerCase().split(/[\s,]+/)]
  return exceptions.some((entry) => covers(entry, url)) ? undefined : parseProxy(name, value)
}
