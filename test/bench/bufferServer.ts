// Downloads the given URL once, then sends those bytes to every request with node:http.
import { createServer } from "node:http"
import type { AddressInfo } from "node:net"

const bytes = Buffer.from(await (await fetch(process.argv[2]!)).arrayBuffer())
const server = createServer((_, response) => response.writeHead(200, { "content-length": bytes.length }).end(bytes))
server.listen(
  0,
  "127.0.0.1",
  () => console.log(`listening on http://127.0.0.1:${(server.address() as AddressInfo).port}`)
)
