/** The names of the headers that client and server share, in lower case. `Feed-` headers are this library's own. */
export const Header = {
  nextOffset: "stream-next-offset",
  upToDate: "stream-up-to-date",
  closed: "stream-closed",
  cursor: "stream-cursor",
  seq: "stream-seq",
  ttl: "stream-ttl",
  expiresAt: "stream-expires-at",
  sseEncoding: "stream-sse-data-encoding",
  sseContentType: "stream-data-content-type",
  retainedOffset: "stream-retained-offset",
  snapshotOffset: "stream-snapshot-offset",
  snapshotDigest: "stream-snapshot-digest",
  snapshotMatch: "stream-snapshot-match",
  producerId: "producer-id",
  producerEpoch: "producer-epoch",
  producerSeq: "producer-seq",
  producerExpectedSeq: "producer-expected-seq",
  producerReceivedSeq: "producer-received-seq",
  /** Differs for each life of a stream. */
  feedId: "feed-id",
  /** The size of a gzip response once it is unpacked. */
  feedUnpackedLength: "feed-unpacked-length",
  /** The offset of the first entity in the response. */
  feedOffset: "feed-offset",
  /** The URL that takes `?offset=` and `?since=`. */
  feedLocation: "feed-location",
  /** The mark that the request's `history` was checked against, or the stream's newest on `HEAD S`. */
  feedHistory: "feed-history",
  /** Changes when the state that the feed starts from does. */
  feedGeneration: "feed-generation",
  /** The exact URLs of the sealed pages that follow, as names under the feed's URL. */
  feedAhead: "feed-ahead",
  /** When the server made an answer that a cache may share, or the answer that offers a shared poll, in epoch milliseconds. */
  feedTime: "feed-time",
  /** Is `true` on a 404 whose cause is that the stream does not exist. An answer to HEAD has no body to say so. */
  feedMissing: "feed-missing",
  /** Why the stream lacks changes of its source for now, percent-encoded. It takes the place of `upToDate`. */
  feedBehind: "feed-behind",
  /** Is `true` on a summary, and on the 404 of a stream that has no snapshot, if the stream holds many tables. */
  feedTables: "feed-tables",
  /** How many entities a compaction has left out. */
  feedSkipped: "feed-skipped",
  /** Grows with every change to a stream; a standby compares its own with the leader's. */
  feedRevision: "feed-revision"
} as const

/** A Durable Streams flag is set only by the value `true`. */
export const isSet = (flag: string | undefined): boolean => flag?.toLowerCase() === "true"

/** The URL of something under a stream's URL. A query, which may carry a signature, is kept. */
export const under = (streamUrl: string, path: string): string => {
  const end = streamUrl.search(/[?#]|$/)
  const pathEnd = streamUrl[end - 1] === "/" ? end - 1 : end
  return `${streamUrl.slice(0, pathEnd)}/${path}${streamUrl.slice(end)}`
}

/** A URL with more query parameters; undefined ones are left out. */
export const withQuery = (url: string, parameters: Readonly<Record<string, string | undefined>>): string => {
  if (!URL.canParse(url)) return url
  const result = new URL(url)
  for (const [name, value] of Object.entries(parameters)) {
    if (value !== undefined) result.searchParams.set(name, value)
  }
  return result.href
}

/** How long a cache may keep the answer to a long poll that followers share. */
export const SHARED_ANSWER_SECONDS = 3

/**
 * Whether an answer with entities was made before the server said, at `headAt`, that there were none. Such an answer
 * comes from a cache, and holds entities that the server has since lost, as in a restore from a backup.
 */
export const isFromLostHistory = (
  status: number,
  headers: Readonly<Record<string, string>>,
  headAt: string | undefined
): boolean => status === 200 && Number(headers[Header.feedTime]) < Number(headAt)
