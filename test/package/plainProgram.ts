// Runs in a project without Effect, on any runtime. It must print its comments that start with an arrow, and then end.
import { DataReplicationError, openPublisher, openReplica } from "effect-datareplication/plain"

const url = `http://127.0.0.1:4437/plain/${crypto.randomUUID()}`
const publisher = await openPublisher<{ product: string; cents: number }>(url)
await publisher.put("tea", { product: "tea", cents: 400 })

const prices = await openReplica(url)
await prices.awaitFresh()
console.log(JSON.stringify(prices.values())) // => [{"product":"tea","cents":400}]

const changes = prices.changes()
await publisher.update("tea", { cents: 450 })
for await (const [change] of changes) {
  console.log(JSON.stringify(change?.after)) // => {"product":"tea","cents":450}
  break
}
await prices.close()
console.log(prices.status.state) // => closed

const failure: unknown = await openReplica(`${url}-missing`).catch((error: unknown) => error)
console.log(failure instanceof DataReplicationError && `${failure._tag} ${failure.status}`) // => HttpError 404
