import Sqlite from "better-sqlite3"
import { deepStrictEqual, ok } from "node:assert/strict"
import { mkdtempSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { isDeepStrictEqual } from "node:util"
import type { Browser, Page } from "playwright-core"
import { Child, freePort, listening, ROOT, runCli, startCli, until } from "../support/processes.js"

const FIRST = "north"
/** A name that needs escaping in a stream's name and in a URL. */
const SECOND = "R&D #2/50%?"

/** Has the page log each list that it shows, however briefly. */
const LOG_LISTS = `new MutationObserver(() => {
  const lines = Array.from(document.querySelectorAll("li"), (item) => item.textContent)
  console.log("shown " + JSON.stringify([document.querySelector("h1")?.textContent, lines]))
}).observe(document, { childList: true, subtree: true })`

const useExample = async (page: Page, appUrl: string, database: Sqlite.Database) => {
  const everShown = new Set<string>()
  const snapshotsOfFirst: Array<string> = []
  const tokens = new Set<string | undefined>()
  const errors: Array<Error> = []
  page.on("pageerror", (error) => errors.push(error))
  page.on("console", (message) => {
    if (!message.text().startsWith("shown ")) return
    const [heading, lines]: [string, Array<string>] = JSON.parse(message.text().slice("shown ".length))
    for (const line of lines) everShown.add(`${heading}, ${line}`)
  })
  page.on("request", (sent) => {
    if (sent.method() !== "GET" || !sent.url().includes(`/docs/${FIRST}/`)) return
    tokens.add(sent.headers()["authorization"])
    if (sent.url().endsWith("/snapshot")) snapshotsOfFirst.push(sent.url())
  })
  const submit = async (button: string, fields: Record<string, string> = {}) => {
    for (const [label, value] of Object.entries(fields)) await page.getByLabel(label).fill(value)
    await page.getByRole("button", { name: button }).click()
  }
  const sees = async (user: string, ...lines: Array<string>) => {
    await page.getByRole("heading", { name: `Documents of ${user}` }).waitFor()
    const shown = () => page.locator("li").allTextContents()
    await until(async () => isDeepStrictEqual(await shown(), lines), 20).catch(async () =>
      deepStrictEqual(await shown(), lines)
    )
  }
  const switchTo = async (user: string) => {
    await submit("Log out")
    await submit("Log in", { User: user })
  }

  await page.addInitScript(LOG_LISTS)
  await page.goto(appUrl)
  await submit("Log in", { User: FIRST })
  await sees(FIRST, "1: Plan", "2: Budget")
  // The third token is fetched only after the first has expired.
  await until(() => tokens.size >= 3)
  await submit("Hand over", { Number: "2", "New owner": SECOND })
  await sees(FIRST, "1: Plan")
  deepStrictEqual(snapshotsOfFirst.length, 1)

  await switchTo(SECOND)
  await sees(SECOND, "2: Budget", "3: Patent")
  database.prepare("UPDATE documents SET owner = ? WHERE id = 4").run(SECOND)
  await sees(SECOND, "2: Budget", "3: Patent", "4: Memo")

  // The browser's cache must not give the second user what the first has loaded.
  const status = await page.evaluate(`fetch("/session", { method: "POST" }).then((answer) => answer.json())
    .then(({ token }) => fetch(${
      JSON.stringify(snapshotsOfFirst[0])
    }, { headers: { authorization: "Bearer " + token } }))
    .then((answer) => answer.status)`)
  deepStrictEqual(status, 403)

  await switchTo("newcomer")
  await sees("newcomer")
  await submit("Add", { Title: "Notes" })
  await sees("newcomer", "5: Notes")
  await page.reload()
  await sees("newcomer", "5: Notes")

  deepStrictEqual(
    [...everShown],
    [
      `Documents of ${FIRST}, 1: Plan`,
      `Documents of ${FIRST}, 2: Budget`,
      `Documents of ${SECOND}, 2: Budget`,
      `Documents of ${SECOND}, 3: Patent`,
      `Documents of ${SECOND}, 4: Memo`,
      "Documents of newcomer, 5: Notes"
    ]
  )
  deepStrictEqual(errors, [])
}

/** Sets up the example of docs/tenants.md as that page says, and has several users take turns in one profile. */
export const checkTenantsExample = async (browser: Browser): Promise<void> => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-"))
  const file = join(folder, "app.db")
  const database = new Sqlite(file)
  const children: Array<Child> = []
  const started = (child: Child) => {
    children.push(child)
    return listening(child)
  }
  const page = await browser.newPage()
  try {
    database.exec("CREATE TABLE documents (id INTEGER PRIMARY KEY, owner TEXT NOT NULL, title TEXT NOT NULL)")
    const insert = database.prepare("INSERT INTO documents (owner, title) VALUES (?, ?)")
    for (const row of [[FIRST, "Plan"], [FIRST, "Budget"], [SECOND, "Patent"], ["other", "Memo"]]) insert.run(row)
    const captured = await runCli(["capture", file, "documents", "--partition-by", "owner", "--bucket", "docs"])
    ok(captured.code === 0, captured.stderr)

    const port = String(await freePort())
    const secret = { DATAREPLICATION_JWT_SECRET: "a secret that is long enough for HS256" }
    const server = await started(
      startCli(["serve", "--port", "0", "--store", file, "--cors-origin", `http://127.0.0.1:${port}`], secret)
    )
    const app = await started(
      new Child(process.execPath, ["--import", "tsx", join(ROOT, "docs/examples/tenants/app.ts"), file, server.url], {
        env: { ...secret, PORT: port, TOKEN_SECONDS: "4" }
      })
    )
    await useExample(page, app.url, database)
  } finally {
    await Promise.all([page.close(), ...children.map((child) => child.stop())])
    database.close()
    rmSync(folder, { recursive: true, force: true })
  }
}
