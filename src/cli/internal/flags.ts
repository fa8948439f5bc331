import * as Args from "@effect/cli/Args"
import * as Options from "@effect/cli/Options"
import * as Config from "effect/Config"
import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Redacted from "effect/Redacted"
import { warnIfUnencoded, withScheme } from "./streamUrls.js"

/** An option that may be left out. */
export const optional = <A>(option: Options.Options<A>, description: string): Options.Options<A | undefined> =>
  option.pipe(Options.withDescription(description), Options.optional, Options.map(Option.getOrUndefined))

/** An option without a value. */
export const toggle = (name: string, description: string): Options.Options<boolean> =>
  Options.boolean(name).pipe(Options.withDescription(description))

/** An option whose text `parse` reads, or turns down by giving undefined. */
export const parsed = <A>(name: string, expected: string, parse: (text: string) => A | undefined): Options.Options<A> =>
  Options.text(name).pipe(Options.filterMap((text) => Option.fromNullable(parse(text)), `--${name} takes ${expected}`))

/** A whole number of at least `least`. */
export const count = (name: string, description: string, least = 1): Options.Options<number | undefined> =>
  optional(
    Options.integer(name).pipe(
      Options.filterMap(Option.liftPredicate((value) => value >= least), `--${name} takes a whole number from ${least}`)
    ),
    description
  )

const UNIT_MILLIS: Readonly<Record<string, number>> = {
  ms: 1,
  "": 1000,
  s: 1000,
  m: 60_000,
  h: 3_600_000,
  d: 86_400_000
}

/** Reads a length of time such as 30s or 7d. */
export const parseDuration = (text: string): Duration.Duration | undefined => {
  const [, amount, unit = ""] = /^(\d{1,9}(?:\.\d+)?)(ms|s|m|h|d)?$/.exec(text) ?? []
  return Number(amount) > 0 ? Duration.millis(Number(amount) * UNIT_MILLIS[unit]!) : undefined
}

/** Names between commas. One that has a comma itself is put in double quotes. */
export const parseNames = (text: string): Array<string> | undefined => {
  const names = Array.from(
    text.matchAll(/\s*"((?:[^"]|"")+)"\s*|[^,]+/g),
    ([bare, inQuotes]) => inQuotes?.replaceAll('""', '"') ?? bare.trim()
  )
  return names.length > 0 ? names : undefined
}

/** A length of time. */
export const duration = (name: string, description: string): Options.Options<Duration.Duration | undefined> =>
  optional(parsed(name, "a duration such as 500ms, 30s, 5m, 2h or 1d", parseDuration), description)

/** A secret, which can also come from the environment, where `ps` does not show it. */
export const secret = (name: string, variable: string, description: string) =>
  optional(
    Options.withFallbackConfig(Options.redacted(name), Config.redacted(variable)),
    `${description} Also read from ${variable}.`
  )

/** An origin option that can be given many times. */
export const origins = (name: string, description: string): Options.Options<Array<string>> =>
  Options.text(name).pipe(
    Options.withDescription(`${description} Can be repeated.`),
    Options.repeated,
    Options.filterMap(
      Option.liftPredicate((urls) => urls.every((url) => /^https?:/.test(url) && URL.canParse(url))),
      `--${name} takes an origin such as https://example.com`
    ),
    Options.map((urls) => urls.map((url) => new URL(url).origin))
  )

const parseHeaders = (lines: ReadonlyArray<string>) => {
  const pairs = lines.map((line) => /^([^:]+):(.*)$/s.exec(line))
  return pairs.every((pair) => pair !== null)
    ? Option.some(
      Object.fromEntries(pairs.map(([, name = "", value = ""]) => [name.trim().toLowerCase(), value.trim()]))
    )
    : Option.none()
}

/** The flags of every client command, as a client's options. */
export const clientFlags = Options.all({
  authorization: secret("token", "DATAREPLICATION_TOKEN", "A bearer token.").pipe(
    Options.map((token) =>
      token && Redacted.value(token) ? Redacted.make(`Bearer ${Redacted.value(token)}`) : undefined
    )
  ),
  headers: Options.text("header").pipe(
    Options.withDescription("A request header, as 'Name: value'. Can be repeated."),
    Options.repeated,
    Options.filterMap(parseHeaders, "--header takes 'Name: value'")
  ),
  trustedOrigins: origins("trust-origin", "Another origin that may be sent the token and headers."),
  idleTimeout: duration("idle-timeout", "How long the server may send nothing. Default: 30s."),
  refusalGrace: duration("refusal-grace", "How long a follower goes on through 401, 403 and 404. Default: 1m."),
  maxRedirects: count("max-redirects", "The most redirects for one request. Default: 10.", 0),
  maxEntityBytes: count("max-entity-bytes", "The largest entity. Default: 128 MiB."),
  maxHeaderBytes: count("max-header-bytes", "The largest header block of an entity. Default: 64 KiB."),
  maxPageBytes: count("max-page-bytes", "The largest page. Default: 1 GiB."),
  maxIndexBytes: count("max-index-bytes", "The largest snapshot index. Default: 64 MiB."),
  maxDecompressedBytes: count("max-decompressed-bytes", "The most that one response may unpack to. Default: 256 MiB.")
})

/** The flag that names a replica's table. */
export const tableFlag = optional(Options.text("table"), "The replica's table. Default: replica.")

/** A URL argument. */
export const urlArgument = (name: string, description: string): Args.Args<string> =>
  Args.text({ name }).pipe(
    Args.withDescription(description),
    Args.map(withScheme),
    Args.mapEffect((url) => Effect.as(warnIfUnencoded(url), url))
  )

/** The argument that names a stream. */
export const streamUrlArgument = urlArgument(
  "STREAM_URL",
  "Such as 127.0.0.1:4437/bucket/stream, or the URL of its feed or snapshot."
)
