const ISO = /^(\d{4})-(\d\d)-(\d\d)(?:[Tt ](\d\d):(\d\d)(?::(\d\d)(?:[.,](\d{1,30}))?)? ?([Zz]|[+-]\d\d(?::?\d\d)?)?)?$/
const RFC_3339 = /^\d{4}-\d\d-\d\d[Tt]\d\d:\d\d:\d\d(\.\d{1,30})?([Zz]|[+-]\d\d:\d\d)$/

/** Epoch milliseconds of a UTC calendar time (months from 1), or undefined if the calendar has no such time. */
export const calendarMillis = (
  year: number,
  month: number,
  day: number,
  hour: number,
  minute: number,
  second: number
): number | undefined => {
  const date = new Date(0)
  date.setUTCFullYear(year, month - 1, day)
  if (date.getUTCMonth() !== month - 1 || date.getUTCDate() !== day) return undefined
  if (hour > 23 || minute > 59 || second > 60) return undefined
  // A leap second counts as the one before it.
  return date.setUTCHours(hour, minute, Math.min(second, 59))
}

/** How far a zone such as `+01:00`, `-0530` or `Z` is ahead of UTC, or undefined if there is no such zone. */
export const zoneMillis = (zone: string): number | undefined => {
  const digits = zone.slice(1).replace(":", "")
  const hours = Number(digits.slice(0, 2))
  const minutes = Number(digits.slice(2))
  if (hours > 23 || minutes > 59) return undefined
  const sign = zone.startsWith("-") ? -1 : 1
  return sign * (hours * 60 + minutes) * 60_000
}

/** An ISO 8601 date, with or without time or zone, as epoch milliseconds. No zone means UTC. */
export const parseIsoDate = (text: string): number | undefined => {
  const match = ISO.exec(text)
  if (!match) return undefined
  const field = (index: number) => Number(match[index] ?? 0)
  const local = calendarMillis(field(1), field(2), field(3), field(4), field(5), field(6))
  const zone = zoneMillis(match[8] ?? "Z")
  if (local === undefined || zone === undefined) return undefined
  return local - zone + Number((match[7] ?? "").padEnd(3, "0").slice(0, 3))
}

/** An RFC 3339 date-time, which has seconds and a zone, as epoch milliseconds. */
export const parseDateTime = (text: string): number | undefined => RFC_3339.test(text) ? parseIsoDate(text) : undefined

/** The start of the second that a time falls in. */
export const wholeSecond = (epochMillis: number): number => Math.floor(epochMillis / 1000) * 1000

/** Epoch milliseconds of a stored time, which counts microseconds. */
export const millisOfMicros = (epochMicros: number): number => Math.floor(epochMicros / 1000)
