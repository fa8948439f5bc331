/**
 * The value of one field of a key, as the stream has it. 42, 42n and "42" name the same record, except in a published
 * key of several fields, where 42 and "42" differ and a bigint is refused.
 */
export type KeyValue = string | number | bigint | boolean

/** Names a record: its key's value, or the values of a key of several fields, in their order. */
export type RecordKey = KeyValue | ReadonlyArray<KeyValue>

/** How to stop waiting. */
export interface Abortable {
  readonly signal?: AbortSignal | undefined
}

/** How to reach a server. */
export interface ConnectionOptions {
  /** A bearer token. A function is called for every request, and again after a 401, so it can renew the token. */
  readonly token?: string | (() => string | PromiseLike<string>) | undefined
  /** More request headers. They count as credentials. */
  readonly headers?: Readonly<Record<string, string>> | undefined
  /** Credentials go to the origin of the URL that you pass, and to these. */
  readonly trustedOrigins?: ReadonlyArray<string> | undefined
  /** The most redirects for one request. Defaults to 10. */
  readonly maxRedirects?: number | undefined
  /** The largest record. Defaults to 128 MiB. */
  readonly maxEntityBytes?: number | undefined
  /** The largest header block of one record, which holds its key. Defaults to 64 KiB. */
  readonly maxHeaderBytes?: number | undefined
  /** The largest page or other response. Defaults to 1 GiB. */
  readonly maxPageBytes?: number | undefined
  /** The most that one compressed response may unpack to. Defaults to 256 MiB. */
  readonly maxDecompressedBytes?: number | undefined
  /** The largest snapshot index. Defaults to 64 MiB. */
  readonly maxIndexBytes?: number | undefined
}
