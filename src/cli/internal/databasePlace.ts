import { existsSync } from "node:fs"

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
