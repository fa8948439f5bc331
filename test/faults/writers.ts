import { setTimeout as sleep } from "node:timers/promises"

/** One record's change, as a page for `POST S/feed`. Each adds a member, so a lost one shows in the record. */
const pageOf = (id: string, key: string) =>
  `--edge\r\nContent-ID: ${id}\r\nEntity-Key: ${key}\r\nOperation-Type: http-equiv=PATCH\r\n`
  + `Content-Type: application/merge-patch+json\r\n\r\n{"${id}":1}\r\n--edge--\r\n`

/** Writers that repeat each change, on any of the streams' URLs, until it is acknowledged. */
export const startWriters = (urls: ReadonlyArray<string>, count: number) => {
  const acknowledged = Array.from({ length: count }, () => new Array<string>())
  const state = { isStopping: false, attempts: 0 }
  const post = (body: string) =>
    fetch(`${urls[state.attempts++ % urls.length]}/feed`, {
      method: "POST",
      headers: { "content-type": "multipart/mixed; boundary=edge" },
      body
    })
      .then(async (response) => (await response.text(), response.status === 204), () => false)
  const running = acknowledged.map(async (ids, writer) => {
    while (!state.isStopping) {
      const id = `${writer}-${ids.length}`
      while (!(await post(pageOf(id, `key-${ids.length % 25}`)))) await sleep(20)
      ids.push(id)
    }
  })
  return {
    total: () => acknowledged.reduce((sum, ids) => sum + ids.length, 0),
    /** Gives each writer's IDs, in order, once the last of them is acknowledged. */
    stop: async () => {
      state.isStopping = true
      await Promise.all(running)
      return acknowledged
    }
  }
}

/** Each writer's IDs, in the order that they have among `ids`. */
export const byWriter = (ids: ReadonlyArray<string>, count: number): Array<Array<string>> =>
  Array.from({ length: count }, (_, writer) => ids.filter((id) => id.startsWith(`${writer}-`)))

/** The content IDs in the output of `feed`. */
export const contentIdsIn = (output: string): Array<string> =>
  output.split("\n").filter((line) => line !== "").map((line) => JSON.parse(line).contentId)
