import { TABLES_SCRIPT } from "./tablesScript.js"

/** The script of the page at the root. It builds every element itself, so what the server sends is only ever text. */
export const PAGE_SCRIPT = String.raw`
const base = location.origin + location.pathname.replace(/\/?$/, "/")
const main = document.querySelector("main")
const SHOWN_ENTITIES = 20
const SHOWN_BYTES = 2000
let token = ""
let currentView = new AbortController()

const el = (tag, properties, ...children) => {
  const element = Object.assign(document.createElement(tag), properties)
  element.append(...children)
  return element
}
const pathOf = (name) =>
  name.split("/").map((part) => encodeURIComponent(part).replace(/['()!*]/g, (c) => "%" + c.charCodeAt(0).toString(16))).join("/")
const count = (value) => Number(value).toLocaleString("en-US")
const size = (bytes) => {
  const unit = Math.min(4, Math.floor(Math.log10(bytes || 1) / 3))
  return Number((bytes / 1000 ** unit).toPrecision(3)) + " " + ["B", "kB", "MB", "GB", "TB"][unit]
}
const time = (iso) => iso ? iso.slice(0, 19).replace("T", " ") + " UTC" : "never"
const pause = (millis) => new Promise((done) => setTimeout(done, millis))
const table = (heads, rows) =>
  el("table", {}, el("thead", {}, el("tr", {}, ...heads.map((head) => el("th", {}, head)))),
    el("tbody", {}, ...rows.map((cells) => el("tr", {}, ...cells.map((cell, at) => el("td", { title: heads[at] }, cell))))))

const get = async (path, signal) => {
  const response = await fetch(base + path, { signal, cache: "no-store", headers: token ? { authorization: "Bearer " + token } : {} })
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status })
  return response
}

const tokenForm = (text) => {
  const input = el("input", { type: "password", required: true, ariaLabel: "Token", placeholder: "Token" })
  const onsubmit = (event) => {
    event.preventDefault()
    token = input.value.trim()
    show()
  }
  return el("form", { onsubmit }, el("p", {}, text), input, el("button", {}, "Open"))
}

const FIGURES = ["Tail", "Retained from", "Size", "Last write", "Snapshot at", "Backlog"]
const figuresOf = (stream) => [
  count(stream.nextOffset), count(stream.retainedOffset), size(stream.bytes), time(stream.lastModified),
  stream.snapshots[0] ? count(stream.snapshots[0].offset) : "none", count(stream.backlog)
]
const problemOf = (stream) => {
  const text = stream.problem ?? (stream.behind === undefined ? "" : "Behind: " + stream.behind)
  return text ? el("p", { className: "problem" }, text) : ""
}

const showList = async (signal) => {
  const streams = []
  for (let after = ""; after !== undefined;) {
    const page = await (await get("streams?limit=500" + (after && "&after=" + after), signal)).json()
    streams.push(...page.streams)
    after = page.next
  }
  const rows = streams.sort((a, b) => a.name.localeCompare(b.name)).map((stream) =>
    [el("div", {}, el("a", { href: "#" + pathOf(stream.name) }, stream.name), problemOf(stream)), ...figuresOf(stream)])
  main.replaceChildren(el("h2", {}, "Streams"), rows.length > 0
    ? table(["Stream", ...FIGURES], rows)
    : tokenForm("There is no stream to show. Make one with datareplication publish or capture, or give a token."))
}

// UTF-8 never uses the bytes of a line end or a boundary inside a character, so the page can be split as text.
const entitiesOf = async (response) => {
  const boundary = /boundary="?([^";]+)/.exec(response.headers.get("content-type"))[1]
  return ("\r\n" + await response.text()).split("\r\n--" + boundary).slice(1, -1).slice(-SHOWN_ENTITIES).map((part) => {
    const end = part.indexOf("\r\n\r\n")
    const body = part.slice(end + 4)
    const header = (name) => part.slice(0, end).split("\r\n").find((line) => line.startsWith(name + ": "))?.slice(name.length + 2) ?? ""
    const operation = header("Operation-Type").split("=").pop()
    return { operation, key: decodeURIComponent(header("Entity-Key")), at: time(new Date(header("Last-Modified")).toISOString()), body }
  })
}
const cut = (text, length) => text.length > length ? text.slice(0, length) + "…" : text
const entityList = (entities) => el("ol", {}, ...entities.map(({ at, body, key, operation }) =>
  el("li", {}, el("b", { className: operation }, operation), " ", el("bdi", {}, key), el("time", {}, at), el("pre", {}, cut(body, SHOWN_BYTES)))))
${TABLES_SCRIPT}
const showStream = async (name, signal) => {
  const path = pathOf(name)
  const figures = el("div")
  const newestView = el("div")
  let entities = []
  const state = el("p", { role: "status" })
  const refresh = async () => {
    const response = await get(path + "/summary", signal)
    const stream = { ...await response.json(), hasTables: response.headers.has("feed-tables") }
    figures.replaceChildren(problemOf(stream), table(FIGURES, [figuresOf(stream)]), el("h3", {}, "Snapshots"), stream.snapshots.length > 0
      ? table(["Offset", "Made", "Size"], stream.snapshots.map((each) => [count(each.offset), time(each.createdAt), size(each.bytes)]))
      : el("p", {}, "There is none yet."))
    return stream
  }
  let stream = await refresh()
  const flags = " --follow" + (token ? " --token TOKEN" : "")
  const intoColumns = stream.table && !stream.hasTables ? " --table copy --columns" : ""
  const tables = stream.table === undefined ? undefined : makeTablesView(path, signal)
  tables?.update(stream)
  main.replaceChildren(el("h2", {}, name), figures, tables?.element ?? "", el("h3", {}, "Copy it"),
    el("pre", { className: "command" }, "datareplication replicate " + base + path + " --into copy.db" + intoColumns + flags),
    el("pre", { className: "command" }, "datareplication feed " + base + path + flags),
    el("h3", {}, tables ? "Newest changes" : "Newest entities"), state, newestView)
  let offset = 0
  let idParameter = ""
  for (; !signal.aborted; await pause(200)) {
    try {
      const newest = Math.max(stream.nextOffset - SHOWN_ENTITIES, Number(stream.retainedOffset))
      if (offset < newest) offset = newest
      state.textContent = stream.closed ? "The stream is closed." : "New " + (tables ? "changes" : "entities") + " appear as they arrive."
      const response = await get(path + "/feed?live=long-poll&timeout=10&offset=" + String(offset).padStart(20, "0") + idParameter, signal)
      const arrived = response.status === 200 ? (await entitiesOf(response)).reverse() : []
      entities = [...arrived, ...entities].slice(0, SHOWN_ENTITIES)
      if (arrived.length > 0) newestView.replaceChildren(...tables ? changeTables(entities, stream) : [entityList(entities)])
      offset = Number(response.headers.get("stream-next-offset"))
      idParameter = "&id=" + response.headers.get("feed-id")
      stream = await refresh()
      tables?.update(stream)
      if (response.headers.get("stream-closed") === "true") return
    } catch (error) {
      if (signal.aborted) return
      state.textContent = error.message
      await pause(2000)
      if (error.status < 500 && !signal.aborted) return show()
    }
  }
}

const show = async () => {
  currentView.abort()
  currentView = new AbortController()
  const { signal } = currentView
  try {
    await (location.hash.length > 1 ? showStream(decodeURIComponent(location.hash.slice(1)), signal) : showList(signal))
  } catch (error) {
    if (signal.aborted) return
    main.replaceChildren(error.status === 401 || error.status === 403
      ? tokenForm(token ? "That token was refused." : "This server needs a token.")
      : el("p", { className: "problem" }, error.message))
  }
}
addEventListener("hashchange", show)
show()
`
