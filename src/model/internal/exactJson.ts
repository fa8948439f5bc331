/** A replacer for `JSON.stringify`, which would otherwise silently write these values as `null` or `{}`. */
export const refuseInexact = (_: string, value: unknown): unknown => {
  if (typeof value === "number" && !Number.isFinite(value)) throw new Error(`JSON has no ${value}`)
  if (value instanceof Map || value instanceof Set) throw new Error("JSON has no Map or Set")
  return value
}
