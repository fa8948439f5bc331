import Sqlite from "better-sqlite3"
import { deepStrictEqual } from "node:assert/strict"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import type { Browser } from "playwright-core"
import { runCli, serve } from "../support/processes.js"

const MARKUP = `<img src=x onerror="document.title='run'">`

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
  const look = async (name: string) => {
    for (const [device, width] of [["phone", 375], ["desktop", 1000]] as const) {
      await page.setViewportSize({ width, height: 760 })
      deepStrictEqual(await page.evaluate("document.documentElement.scrollWidth"), width)
      if (process.env["SCREENSHOTS"]) {
        await page.screenshot({ path: `${process.env["SCREENSHOTS"]}/${name}-${device}.png` })
      }
    }
  }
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
    await look("streams")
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
    await look("stream")
    deepStrictEqual([elsewhere, errors], [[], []])
  } finally {
    await Promise.all([page.close(), child.stop()])
  }
}

/** The page follows captured streams of both kinds, and shows the command that copies each. */
export const checkCapturedPages = async (browser: Browser): Promise<void> => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
  const store = join(folder, "app.db")
  const database = new Sqlite(store, { timeout: 30_000 })
  database.exec("CREATE TABLE users (id INTEGER PRIMARY KEY)")
  await runCli(["capture", store, "users"])
  await runCli(["capture", store, "--tables", "*", "--stream", "app/all"])
  const { child, url } = await serve("--store", store)
  const page = await browser.newPage()
  try {
    database.exec("INSERT INTO users VALUES (7)")
    for (const [stream, key, flags] of [["app/all", "users/7", ""], ["main/users", "7", " --table copy --columns"]]) {
      await page.goto(url)
      await page.getByText(stream!).click()
      deepStrictEqual(
        [await page.locator("li bdi").textContent(), await page.locator(".command").first().textContent()],
        [key, `datareplication replicate ${url}/${stream} --into copy.db${flags} --follow`]
      )
    }
  } finally {
    await Promise.all([page.close(), child.stop()])
    database.close()
    rmSync(folder, { recursive: true })
  }
}
