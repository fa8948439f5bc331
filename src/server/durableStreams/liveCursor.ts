const CURSOR_EPOCH = Date.UTC(2024, 9, 9)
const CURSOR_INTERVAL_MILLIS = 20_000
/** The protocol's hour of jitter, in intervals. */
export const CURSOR_JITTER = 180

/** The cursor for a live response. It is always past the client's, so that a CDN cannot answer it from its cache for ever. */
export const nextCursor = (now: number, clientCursor: string | null, jitter: number): string => {
  const interval = Math.max(0, Math.floor((now - CURSOR_EPOCH) / CURSOR_INTERVAL_MILLIS))
  const echoed = /^\d{1,15}$/.test(clientCursor ?? "") ? Number(clientCursor) : -1
  return String(echoed < interval ? interval : echoed + jitter)
}
