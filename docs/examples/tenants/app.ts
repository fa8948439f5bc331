// The app: it logs users in, gives them tokens, and writes to its table as it would without replication.
// Usage: DATAREPLICATION_JWT_SECRET=… tsx app.ts DATABASE_FILE SERVER_URL
import Sqlite from "better-sqlite3"
import { tenantStream } from "effect-datareplication"
import { buildSync } from "esbuild"
import { SignJWT } from "jose"
import { randomUUID } from "node:crypto"
import { readFileSync } from "node:fs"
import { createServer, type IncomingMessage, type ServerResponse } from "node:http"
import type { AddressInfo } from "node:net"
import { fileURLToPath } from "node:url"
import type { Session } from "./documents.js"

const [filename, serverUrl] = process.argv.slice(2)
const { DATAREPLICATION_JWT_SECRET: secret, PORT = "3000", TOKEN_SECONDS = "300" } = process.env
if (!filename || !serverUrl || !secret) throw new Error("give a database, a server's URL and the secret")
const database = new Sqlite(filename, { fileMustExist: true })

const sessionOf = async (user: string): Promise<Session> => {
  const token = await new SignJWT({ streams: [tenantStream("docs", user)] })
    .setProtectedHeader({ alg: "HS256" })
    .setExpirationTime(`${TOKEN_SECONDS} seconds`)
    .sign(new TextEncoder().encode(secret))
  return { user, token, expiresInSeconds: Number(TOKEN_SECONDS), serverUrl }
}

const beside = (name: string) => fileURLToPath(new URL(name, import.meta.url))
const html = readFileSync(beside("index.html"))
const script = buildSync({ entryPoints: [beside("page.ts")], bundle: true, format: "esm", write: false })
  .outputFiles[0]!

/** Who has logged in, by their cookie. */
const users = new Map<string, string>()

const handle = async (request: IncomingMessage, response: ServerResponse) => {
  const { pathname, searchParams: query } = new URL(request.url ?? "/", "http://app")
  const route = `${request.method} ${pathname}`
  if (route === "GET /") return response.setHeader("content-type", "text/html").end(html)
  if (route === "GET /page.js") return response.setHeader("content-type", "text/javascript").end(script.contents)
  if (route === "POST /login") {
    // Your own login goes here. This one believes any name.
    const id = randomUUID()
    users.set(id, query.get("user") ?? "")
    return response.setHeader("set-cookie", `session=${id}; HttpOnly; SameSite=Strict`).end()
  }

  const cookie = /(?:^|; )session=([^;]+)/.exec(request.headers.cookie ?? "")?.[1] ?? ""
  const user = users.get(cookie)
  if (user === undefined) return response.writeHead(401).end()
  switch (route) {
    case "POST /session":
      return response.end(JSON.stringify(await sessionOf(user)))
    case "POST /logout":
      users.delete(cookie)
      return response.end()
    case "POST /add":
      database.prepare("INSERT INTO documents (owner, title) VALUES (?, ?)").run(user, query.get("title"))
      return response.end()
    case "POST /hand-over":
      database.prepare("UPDATE documents SET owner = ? WHERE id = ? AND owner = ?")
        .run(query.get("to"), query.get("id"), user)
      return response.end()
    default:
      return response.writeHead(404).end()
  }
}

const server = createServer((request, response) =>
  handle(request, response).catch((error) => {
    console.error(error)
    response.writeHead(500).end()
  })
)
server.listen(Number(PORT), "127.0.0.1", () => {
  console.log(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`)
})
