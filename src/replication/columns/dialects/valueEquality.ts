// A database spells a value in its own way: 5 comes back as 5.00, and a time in another zone. These functions tell such
// a new spelling from a new value.
import { textOfLiteral } from "../../../database/rowJson.js"

const DECIMAL = /^([+-]?)(\d*)(?:\.(\d*))?(?:[eE]([+-]?\d+))?$/
/** No float needs more digits than this to be written exactly. */
const FLOAT_DIGITS = 17

/** JSON values that a column of each kind gives back as they are, on either database. */
export const SURE = {
  integer: /^("?)(0|-?[1-9]\d{0,17})\1$/,
  float: /^-?(0|[1-9]\d{0,8})(\.\d{1,6})?$/,
  boolean: /^(true|false)$/,
  nothing: /^$/
}

/** The text of a JSON string, or any other JSON as it is. */
export const plainText = (json: string): string => json.startsWith('"') ? textOfLiteral(json) : json

/** A number's sign and digits without needless zeros, and the power of ten of the last digit. */
const parseDecimal = (text: string) => {
  const [, sign, whole, fraction = "", exponent = "0"] = DECIMAL.exec(text) ?? []
  if (whole === undefined || whole + fraction === "") return undefined
  const padded = (whole + fraction).replace(/^0+/, "")
  let length = padded.length
  while (padded[length - 1] === "0") length--
  if (length === 0) return { digits: "0", power: 0 }
  return {
    digits: `${sign === "-" ? sign : ""}${padded.slice(0, length)}`,
    power: Number(exponent) - fraction.length + padded.length - length
  }
}

/** Whether a column of numbers, which holds `stored`, has kept a JSON value. */
export const isSameNumber = (json: string, stored: string, isFloat: boolean): boolean => {
  if (json === "true" || json === "false") return Number(stored) === Number(json === "true")
  const text = plainText(json)
  // Digits with zeros or a plus in front, as in a postcode or a telephone number, are more than their number.
  if (/^(\+|-?0\d)/.test(text)) return false
  const given = parseDecimal(text)
  const kept = parseDecimal(stored)
  if (!given || !kept) return text.toLowerCase() === stored.toLowerCase() || Number(text) === Number(stored)
  if (given.digits === kept.digits && given.power === kept.power) return true
  // A JSON number that was a float may have been written with more digits than it needs.
  const wasFloat = json === text && /[.eE]/.test(text) && given.digits.replace("-", "").length <= FLOAT_DIGITS
  return isFloat && wasFloat && Number(text) === Number(stored)
}

const TIME =
  /^(?:(\d{4}-\d\d-\d\d)[T ]?)?(?:(\d\d:\d\d)(?::(\d\d)(?:\.(\d+))?)?)? ?(?:Z|([+-])(\d\d):?(\d\d)?:?(\d\d)?)?$/i

const offsetMillis = (sign = "+", hours = "0", minutes = "0", seconds = "0") =>
  Number(`${sign}1000`) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds))

/** An ISO 8601 date or time as its date and time in UTC, without a zone. One that names no zone is in UTC already. */
export const inUtc = (text: string): string | undefined => {
  const [match, date, clock, seconds = "00", fraction = "", ...zone] = TIME.exec(text) ?? []
  if (!match || (date === undefined && clock === undefined)) return undefined
  const local = `${date ?? "1970-01-01"}T${clock ?? "00:00"}:${seconds}`
  const millis = Date.parse(`${local}Z`)
  // JavaScript takes the 30th of February for a day in March. The database has to see it, and refuse it.
  if (Number.isNaN(millis) || !new Date(millis).toISOString().startsWith(local)) return undefined
  const utc = new Date(millis - offsetMillis(...zone)).toISOString()
  if (!/^\d{4}-/.test(utc) || utc.startsWith("0000")) return undefined
  const digits = fraction.replace(/0+$/, "")
  return `${utc.slice(0, 19)}${digits && "."}${digits}`
}

/** Whether a column of dates or times has kept a value. A spelling that is not ISO 8601 is taken on trust. */
export const isSameTime = (given: string, stored: string): boolean => {
  const wanted = inUtc(given)
  return wanted === undefined || wanted === inUtc(stored)
}
