import * as Effect from "effect/Effect"
import { existsSync } from "node:fs"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"

/** Whether a flag's value names a PostgreSQL database. */
export const isPostgresUrl = (place: string): boolean => /^postgres(ql)?:\/\//i.test(place)

// A scheme, a password before a host, a URL without its colon, or libpq's keywords. One letter is a Windows drive.
const CONNECTION_STRING = /^["'\s]*([a-z][\w+.-]+:|postgres\w*\W*\/\/)|:\/\/|:[^/\\]*@|\b(password|host|dbname)\s*=/i

/**
 * Whether a value can be meant as a SQLite file. SQLite would take an empty name or `:memory:` for a database that
 * vanishes, and a mistyped URL for a file to create, or to quote with its password.
 */
export const isFileName = (place: string): boolean =>
  !/^(:memory:)?$/.test(place.trim()) && (!CONNECTION_STRING.test(place) || existsSync(place))

/** The database that the user means: the value of the variable for `env:NAME`, and otherwise what was given. */
export const resolvePlace = (given: string): Effect.Effect<string, InvalidInput> =>
  Effect.suspend(() => {
    if (!given.startsWith("env:") || existsSync(given)) return Effect.succeed(given)
    const name = given.slice("env:".length)
    // This is not quoted: after env:$NAME, the shell has put the secret here.
    if (!/^[a-z_]\w{0,127}$/i.test(name)) {
      return new InvalidInput({ detail: "env: takes the name of a variable, without a $, as in env:DATABASE_URL" })
    }
    const value = Object.hasOwn(process.env, name) ? process.env[name]?.trim() : undefined
    if (value) return Effect.succeed(value)
    return new InvalidInput({ detail: `the environment variable ${name} is ${value === "" ? "empty" : "not set"}` })
  })

/** As `resolvePlace`, for a command that must not create a SQLite file. */
export const resolveExistingPlace = (given: string): Effect.Effect<string, InvalidInput> =>
  Effect.filterOrFail(
    resolvePlace(given),
    (place) => !isFileName(place) || existsSync(place),
    (place) =>
      new InvalidInput({
        detail: place === given
          ? `there is no file ${quoted(given)}`
          : `${given} holds neither a postgres:// URL nor the name of a file that exists`
      })
  )
