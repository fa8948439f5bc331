import { under } from "../wire/protocol.js"

/**
 * The URL of the stream `bucket/stream` on a server. Joining the two by hand goes wrong for a name with `?`, `#` or `%`.
 *
 * @example
 * ```ts
 * import { streamUrl, tenantStream } from "effect-datareplication"
 *
 * export const url = streamUrl("https://sync.example", tenantStream("docs", "R&D #2")) // ".../docs/R%26D%20%232"
 * ```
 */
export const streamUrl = (serverUrl: string, stream: string): string =>
  under(serverUrl, stream.split("/").map(encodeURIComponent).join("/"))
