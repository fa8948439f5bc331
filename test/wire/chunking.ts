import type { ChunkParser } from "../../src/wire/entities/entityReader.js"

/** Cuts bytes into chunks of the given sizes, over and over. */
export function* chunksOf(bytes: Uint8Array, sizes: ReadonlyArray<number>) {
  for (let at = 0, turn = 0; at < bytes.length; at += sizes[turn++ % sizes.length]!) {
    yield bytes.subarray(at, at + sizes[turn % sizes.length]!)
  }
}

/** Runs a parser to the end or to its first error. */
export const feedChunks = <Item>(parser: ChunkParser<Item>, bytes: Uint8Array, sizes: ReadonlyArray<number>) => {
  const most = parser.write(chunksOf(bytes, sizes))
  const rest = most.error ? { items: [], error: most.error } : parser.end()
  return { items: most.items.concat(rest.items), error: rest.error?.message }
}
