/** The part of the root page's script that shows a captured stream. It uses the helpers of pageScript.ts. */
export const TABLES_SCRIPT = String.raw`
const SHOWN_CHARACTERS = 200
// The rows of a larger snapshot are counted only when someone asks.
const COUNTED_BYTES = 256e6
const DESCRIBE_EVERY_MILLIS = 5000

const columnsOf = ({ columns, key }) => el("span", {}, ...columns.flatMap(({ isArray, name, type }, at) =>
  [at > 0 ? "; " : "", el("bdi", {}, name), " ", el("small", {}, type + (isArray ? "[]" : "") + (key.includes(name) ? ", key" : ""))]))

const makeTablesView = (path, signal) => {
  const list = el("div", { className: "tables" })
  const note = el("p")
  const audit = el("p")
  const ask = async (query) => (await get(path + "/tables" + query, signal)).json()
  let stream
  let counted = { rows: new Map() }
  let isWanted = false
  let isBusy = false
  let describedAt = -Infinity

  const countRows = async (snapshot) => {
    note.textContent = "Counting rows…"
    const rows = new Map()
    for (let from = 0; from !== undefined;) {
      const part = await ask("?from=" + from)
      if (part.snapshot !== snapshot) return
      for (const each of part.tables) rows.set(each.name, (rows.get(each.name) ?? 0) + each.rows)
      from = part.next
    }
    counted = { snapshot, rows }
  }
  const load = async () => {
    const { snapshot, tables } = await ask("")
    const latest = stream.snapshots[0]
    const draw = () => list.replaceChildren(table(["Table", "Rows in snapshot", "Columns"], tables.map((each) => {
      const rows = counted.snapshot === snapshot ? counted.rows.get(each.name) : undefined
      return [el("bdi", {}, each.name), rows === undefined ? "not counted" : count(rows), columnsOf(each)]
    })))
    draw()
    if (!snapshot || !latest) return note.replaceChildren("There is no snapshot to count rows in yet.")
    if (counted.snapshot !== snapshot && latest.bytes > COUNTED_BYTES && !isWanted) {
      const onclick = () => {
        isWanted = true
        reload()
      }
      return note.replaceChildren(el("button", { onclick }, "Count rows"), "The server will read a snapshot of " + size(latest.bytes) + ".")
    }
    if (counted.snapshot !== snapshot) await countRows(snapshot)
    isWanted = false
    draw()
    if (counted.snapshot === snapshot) note.textContent = "Rows are counted in the snapshot of " + time(latest.createdAt) + ", without the changes since."
  }
  const reload = () => {
    if (isBusy) return
    isBusy = true
    describedAt = performance.now()
    load().catch((error) => note.replaceChildren(el("span", { className: "problem" }, error.message))).finally(() => isBusy = false)
  }
  const update = (next) => {
    stream = next
    audit.textContent = "Last audit that found no difference: " + time(stream.auditedAt) + "."
    if (performance.now() - describedAt > DESCRIBE_EVERY_MILLIS) reload()
  }
  return { element: el("div", {}, el("h3", {}, "Tables"), list, note, audit), update }
}

// A number keeps the digits that it was sent with, where the browser can do that.
const valuesOf = (body) => new Map(Object.entries(JSON.parse(body || "{}", (_, value, context) =>
  typeof value === "number" && JSON.rawJSON ? JSON.rawJSON(context.source) : value)))
const cellOf = (value) => {
  if (value === null) return el("i", {}, "NULL")
  return cut(typeof value === "string" ? value : JSON.stringify(value) ?? "", SHOWN_CHARACTERS)
}

// One table of changes for each of the stream's tables, the one with the newest change first.
const changeTables = (entities, stream) => {
  const byTable = new Map()
  for (const entity of entities) {
    const slash = stream.hasTables ? entity.key.indexOf("/") : -1
    const prefix = entity.key.slice(0, Math.max(slash, 0))
    if (prefix === "$table") continue
    const name = stream.hasTables ? prefix.replace(/%(2F|25|24)/g, decodeURIComponent) : stream.table
    byTable.set(name, [...byTable.get(name) ?? [], { ...entity, key: entity.key.slice(slash + 1), values: valuesOf(entity.body) }])
  }
  return [...byTable].flatMap(([name, changes]) => {
    const columns = [...new Set(changes.flatMap(({ values }) => [...values.keys()]))]
    const rows = changes.map(({ at, key, operation, values }) =>
      [el("b", { className: operation }, operation), cut(key, SHOWN_CHARACTERS), ...columns.map((column) => cellOf(values.get(column))), at])
    return [el("h4", {}, name), el("div", { className: "rows" }, table(["Change", "Key", ...columns, "Time"], rows))]
  })
}
`
