import { encodeUtf8, randomToken } from "../../internal/bytes.js"
import type { Answer } from "../exchange/Answer.js"
import { PAGE_SCRIPT } from "./pageScript.js"

const STYLE = `
:root { color-scheme: light dark; --line: #8884; --soft: #8881; --quiet: light-dark(#555, #aaa) }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 64rem; margin: 0 auto; padding: 0 1rem 2rem; overflow-wrap: anywhere }
h1 { font-size: 1rem; padding: .9rem 0; margin: 0; border-bottom: 1px solid var(--line) }
h1 a { color: inherit; text-decoration: none }
h3 { margin: 1.6rem 0 .4rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: .4rem .8rem .4rem 0; border-bottom: 1px solid var(--line) }
th, time, [role=status] { color: var(--quiet); font-weight: normal; font-size: .87rem }
th, td + td { white-space: nowrap }
pre { font: .85rem/1.4 ui-monospace, monospace; white-space: pre-wrap; margin: .2rem 0 0; max-height: 9rem; overflow: auto }
.command { background: var(--soft); padding: .5rem .7rem; border-radius: 4px; margin: .4rem 0; user-select: all }
h4 { margin: 1rem 0 0 }
.rows { overflow-x: auto }
.rows td { white-space: nowrap; unicode-bidi: isolate }
td[title=Columns] { white-space: normal; width: 65% }
.rows td[title=Columns] { width: auto }
small, i { color: var(--quiet) }
ol { list-style: none; padding: 0 }
li { padding: .5rem 0; border-top: 1px solid var(--line) }
time { float: right }
.problem, .DELETE { color: light-dark(#b3261e, #f2b8b5) }
.problem { margin: .3rem 0 }
input, button { font: inherit; padding: .4rem .6rem; margin-right: .5rem }
@media (max-width: 44rem) {
  thead { display: none }
  tr { display: block; padding: .5rem 0; border-bottom: 1px solid var(--line) }
  td { display: flex; justify-content: space-between; border: 0; padding: .1rem 0 }
  td[title=Columns], .rows td { width: auto; white-space: normal; text-align: right }
  td::before { flex: none; max-width: 50%; margin-right: 1rem }
  td:not([title=Stream])::before { content: attr(title); color: var(--quiet) }
}`

/** `GET /`. The page holds no data, and may load nothing but this server's answers. */
export const rootPage = (): Answer => {
  const nonce = randomToken()
  return {
    status: 200,
    headers: {
      "content-type": "text/html; charset=utf-8",
      "content-security-policy":
        `default-src 'none'; script-src 'nonce-${nonce}'; style-src 'nonce-${nonce}'; connect-src 'self'; `
        + "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    },
    body: encodeUtf8(
      `<!doctype html><html lang="en"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>datareplication</title><link rel="icon" href="data:,"><style nonce="${nonce}">${STYLE}</style>
<h1><a href="#">datareplication</a></h1><main><noscript>This page needs JavaScript.</noscript></main>
<script type="module" nonce="${nonce}">${PAGE_SCRIPT}</script></html>`
    )
  }
}
