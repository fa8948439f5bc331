import Sqlite from "better-sqlite3"
import { deepStrictEqual } from "node:assert/strict"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import type { Browser, Page } from "playwright-core"
import { runCli, serve } from "../support/processes.js"

const MARKUP = `<img src=x onerror="document.title='run'">`

/** Checks that the page fits a phone and a desktop. */
const look = async (page: Page, name: string) => {
  for (const [device, width] of [["phone", 375], ["desktop", 1000]] as const) {
    await page.setViewportSize({ width, height: 760 })
    deepStrictEqual(await page.evaluate("document.documentElement.scrollWidth"), width)
    if (process.env["SCREENSHOTS"]) {
      await page.screenshot({ path: `${process.env["SCREENSHOTS"]}/${name}-${device}.png`, fullPage: true })
    }
  }
}

/** Uses the page at the root as an operator would. With `SCREENSHOTS`, it saves pictures to that folder. */
export const checkRootPage = async (browser: Browser): Promise<void> => {
  const { child, url } = await serve(
    "--store",
    "memory",
    "--prefix",
    "v1",
    "--read-token",
    "read",
    "--write-token",
    "write"
  )
  const write = (command: string, stream: string, input = "", ...flags: Array<string>) =>
    runCli([
      command,
      `${url}/v1/${stream}`,
      "--token",
      "write",
      ...command === "publish" ? ["--key", "id"] : [],
      ...flags
    ], input)
  const page = await browser.newPage()
  const elsewhere: Array<string> = []
  const errors: Array<Error> = []
  page.on("request", (sent) => sent.url().startsWith(url) || elsewhere.push(sent.url())).on(
    "pageerror",
    (error) => errors.push(error)
  )
  try {
    await write(
      "publish",
      "shop/products",
      ["tea", "cocoa", "mate"].map((id, index) => JSON.stringify({ id, cents: 400 + 75 * index })).join("\n")
    )
    await write("compact", "shop/products")
    await write("publish", `shop/${encodeURIComponent(MARKUP)}`, JSON.stringify({ id: MARKUP }))

    await page.goto(`${url}/v1`)
    for (const token of ["wrong", "read"]) {
      await page.getByText(token === "wrong" ? "needs a token" : "was refused").waitFor()
      await page.getByLabel("Token").fill(token)
      await page.keyboard.press("Enter")
    }
    await page.getByText("shop/products").waitFor()
    await look(page, "streams")
    await page.getByText(MARKUP).click()
    deepStrictEqual(
      [await page.locator("li bdi").textContent(), await page.locator("img").count(), await page.title()],
      [MARKUP, 0, "datareplication"]
    )

    await page.goBack()
    await page.getByText("shop/products").click()
    await page.locator("li").nth(2).waitFor()
    await write("publish", "shop/products", `{"id":"cocoa"}`, "--delete")
    await page.locator("li").nth(3).waitFor()
    deepStrictEqual(await page.locator("li b").allTextContents(), ["DELETE", "PUT", "PUT", "PUT"])
    await page.locator("td[title=Tail]", { hasText: "4" }).waitFor()
    await look(page, "stream")
    deepStrictEqual([elsewhere, errors], [[], []])
  } finally {
    await Promise.all([page.close(), child.stop()])
  }
}

const cellsOf = async (page: Page, rows: string) =>
  Promise.all((await page.locator(rows).all()).map((row) => row.locator("td").allTextContents()))

/** The page shows captured streams of each kind as tables and rows, with the command that copies each. */
export const checkCapturedPages = async (browser: Browser): Promise<void> => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
  const store = join(folder, "app.db")
  const database = new Sqlite(store, { timeout: 30_000 })
  database.exec(`
    CREATE TABLE users (id INTEGER PRIMARY KEY, org TEXT NOT NULL, "<img src=x>" TEXT);
    CREATE TABLE orders (id INTEGER PRIMARY KEY, org TEXT NOT NULL, secret TEXT);
    INSERT INTO users VALUES (1, 'acme', NULL), (2, 'acme', NULL), (3, 'rival', NULL);
    INSERT INTO orders VALUES (1, 'rival', 'hidden')`)
  await runCli(["capture", store, "users"])
  await runCli(["capture", store, "--tables", "*", "--except", "orders.secret", "--stream", "app/all"])
  await runCli(["capture", store, "--tables", "users", "--partition-by", "org", "--bucket", "orgs"])
  await runCli(["capture", store, "--check", "--stream", "app/all"])
  const { child, url } = await serve(
    "--store",
    store,
    "--read-token",
    "read",
    "--write-token",
    "write",
    "--max-page-entities",
    "1",
    "--audit-every",
    "off"
  )
  const page = await browser.newPage()
  const errors: Array<Error> = []
  page.on("pageerror", (error) => errors.push(error))
  try {
    database.prepare("INSERT INTO users VALUES (7, 'acme', ?), (8, 'rival', NULL)").run(MARKUP)
    deepStrictEqual((await fetch(`${url}/app/all/tables`)).status, 401)
    const beyond = await fetch(`${url}/app/all/tables?from=x`, { headers: { authorization: "Bearer read" } })
    deepStrictEqual(beyond.status, 400)

    const users = "id INTEGER, key; org TEXT; <img src=x> TEXT"
    const ofAcme = ["PUT", "7", "7", "acme", MARKUP]
    const ofAll = [["PUT", "8", "8", "rival", "NULL"], ofAcme]
    const streams = [
      { name: "orgs/acme", tables: [["users", "2", users]], changes: [ofAcme], flags: "" },
      { name: "main/users", tables: [["main.users", "3", users]], changes: ofAll, flags: " --table copy --columns" },
      {
        name: "app/all",
        tables: [["orders", "1", "id INTEGER, key; org TEXT"], ["users", "3", users]],
        changes: ofAll,
        flags: ""
      }
    ]
    await page.goto(url)
    await page.getByLabel("Token").fill("read")
    await page.keyboard.press("Enter")
    await page.getByText("app/all").waitFor()
    for (const { changes, flags, name, tables } of streams) {
      await page.goto(`${url}/#${name}`)
      await page.getByRole("heading", { name }).waitFor()
      await page.getByText("Rows are counted in the snapshot").waitFor()
      await page.locator(".rows tbody tr").nth(changes.length - 1).waitFor()
      deepStrictEqual(await cellsOf(page, ".tables tbody tr"), tables)
      deepStrictEqual((await cellsOf(page, ".rows tbody tr")).map((cells) => cells.slice(0, -1)), changes)
      deepStrictEqual(
        await page.locator(".command").first().textContent(),
        `datareplication replicate ${url}/${name} --into copy.db${flags} --follow --token TOKEN`
      )
      await page.getByText(name === "app/all" ? /no difference: \d{4}-/ : "no difference: never").waitFor()
    }
    database.exec("DELETE FROM orders")
    await page.locator(".rows .DELETE").waitFor()
    deepStrictEqual(await page.locator("h4").allTextContents(), ["orders", "users"])
    await look(page, "captured")
    deepStrictEqual([await page.locator("img").count(), errors], [0, []])

    // A page for each row is more than one request counts.
    database.exec(`INSERT INTO users (id, org) SELECT value, 'acme' FROM json_each('[11,12,13,14,15,16,17,18,19,20]')`)
    await page.locator(".rows td[title=id]", { hasText: "20" }).waitFor()
    await runCli(["compact", `${url}/app/all`, "--token", "write"])
    await page.goto(`${url}/#main/users`)
    await page.goto(`${url}/#app/all`)
    await page.locator(".tables td", { hasText: /^15$/ }).waitFor()
  } finally {
    await Promise.all([page.close(), child.stop()])
    database.close()
    rmSync(folder, { recursive: true })
  }
}
