import { calendarMillis, zoneMillis } from "../../internal/calendar.js"

const MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
const CLOCK = String.raw`(?<hour>\d\d):(?<minute>\d\d):(?<second>\d\d)`
// RFC 9110 has three forms. The first pattern takes two of them, and the zones that Java's RFC 1123 format writes.
const FORMS = [
  String.raw`(?:[a-z]{3,9}, ?)?(?<day>\d\d?)[ -](?<month>[a-z]{3})[ -](?<year>\d{4}|\d\d) ${CLOCK} `
  + String.raw`(?:GMT|UTC?|Z|(?<zone>[+-]\d{4}))`,
  String.raw`[a-z]{3} (?<month>[a-z]{3}) {1,2}(?<day>\d\d?) ${CLOCK} (?<year>\d{4})`
].map((form) => new RegExp(`^${form}$`, "i"))

/** A year of two digits lies from 1970 to 2069. */
const fullYear = (digits: string): number => {
  const year = Number(digits)
  if (digits.length === 4) return year
  return year < 70 ? 2000 + year : 1900 + year
}

/** An HTTP date as epoch milliseconds, or undefined if it is malformed. */
export const parseHttpDate = (text: string): number | undefined => {
  const fields = (FORMS[0]!.exec(text) ?? FORMS[1]!.exec(text))?.groups
  if (!fields) return undefined
  const { day, hour, minute, month = "", second, year = "", zone = "Z" } = fields
  const local = calendarMillis(
    fullYear(year),
    MONTHS.indexOf(month.toLowerCase()) + 1,
    Number(day),
    Number(hour),
    Number(minute),
    Number(second)
  )
  const ahead = zoneMillis(zone)
  return local === undefined || ahead === undefined ? undefined : local - ahead
}

let lastSecond = Number.NaN
let lastText = ""

/** A time as an HTTP date. Neighbouring entities mostly share their second, so the last answer is kept. */
export const formatHttpDate = (epochMillis: number): string => {
  const second = Math.floor(epochMillis / 1000)
  if (second !== lastSecond) {
    lastSecond = second
    lastText = new Date(second * 1000).toUTCString()
  }
  return lastText
}
