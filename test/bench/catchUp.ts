import { FeedConsumer, StartFrom } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { runCli, serve } from "../support/processes.js"
import { recordOf, withServers } from "./fixtures.js"
import { withLink } from "./link.js"
import { compare, rate, type Row } from "./measure.js"
import { countOf } from "./reads.js"

const PAGES = 100
const PER_PAGE = 500
const ENTITIES = PAGES * PER_PAGE

const read = (feed: string, networkConcurrency?: number) =>
  rate(PAGES, ENTITIES, () =>
    countOf(FeedConsumer.streamEntities(feed, StartFrom.beginning)).pipe(
      Effect.provide(Layer.provide(FeedConsumer.layer({ networkConcurrency }), NodeTransport.layer())),
      Effect.runPromise
    ))

export const benchCatchUp = (): Promise<Array<Row>> =>
  withServers([serve("--store", "memory", "--max-page-entities", String(PER_PAGE))], async ({ url }) => {
    await runCli(["publish", `${url}/a/b`], Array.from({ length: ENTITIES }, (_, index) => recordOf(index)).join("\n"))
    return withLink(() => url, { roundTripMillis: 50 }, (link) => {
      const feed = `${link.url}/a/b/feed`
      const onePageAhead = { name: "one page ahead", target: 3, run: read(feed, 1) }
      const runs = { runs: 3, warmUps: 1 }
      return compare("Catch up on 100 pages at 50 ms a round trip", "pages/s", read(feed), [onePageAhead], runs)
    })
  })
