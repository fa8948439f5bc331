import * as NodeHttpClient from "@effect/platform-node/NodeHttpClient"
import type * as HttpClient from "@effect/platform/HttpClient"
import type * as Library from "effect-datareplication"
import { FeedConsumer, StartFrom } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { join } from "node:path"
import { type Finished, listening, runCli, serve } from "../support/processes.js"
import { released, runReleased, startReleased } from "../support/released.js"
import { recordOf, withServers } from "./fixtures.js"
import { withLink } from "./link.js"
import { compare, rate, type Row, seconds } from "./measure.js"
import { countOf } from "./reads.js"

const PAGES = 100
const PER_PAGE = 500
const ENTITIES = PAGES * PER_PAGE

export const benchStartUp = (): Promise<Array<Row>> =>
  withServers([serve("--store", "memory")], async ({ url }) => {
    await Promise.all([runCli(["publish", `${url}/a/b`], "1"), released()])
    const feed = (run: (args: Array<string>) => Promise<Finished>) => async () =>
      1000 * await seconds(async () => {
        if (!(await run(["feed", `${url}/a/b/feed`])).stdout.includes("contentId")) {
          throw new Error("the feed was not read")
        }
      })
    return compare("Start-up: `feed` of one entity", "ms", feed(runCli), [{
      name: "an older release",
      target: 2.22,
      run: feed(runReleased)
    }], { better: "lower" })
  })

export const benchCatchUp = async (): Promise<Array<Row>> => {
  const flags = ["--store", "memory", "--max-page-entities", String(PER_PAGE)]
  const far = { roundTripMillis: 50 }
  const old: typeof Library = await import(join(await released(), "dist/index.js"))
  return withServers(
    [serve(...flags), startReleased(["serve", "--port", "0", ...flags]).then(listening)],
    async (ours, theirs) => {
      const input = Array.from({ length: ENTITIES }, (_, index) => recordOf(index)).join("\n")
      for (const { url } of [ours, theirs]) await runCli(["publish", `${url}/a/b`], input)
      const read = (consumer: typeof FeedConsumer, url: string, client: Layer.Layer<HttpClient.HttpClient>) =>
        rate(
          PAGES,
          ENTITIES,
          () =>
            Effect.runPromise(
              Effect.provide(
                countOf(consumer.streamEntities(`${url}/a/b/feed`, StartFrom.beginning)),
                Layer.provide(consumer.layer(), client)
              )
            )
        )
      return withLink(
        () => ours.url,
        far,
        (own) =>
          withLink(
            () => theirs.url,
            far,
            (other) =>
              compare(
                "Catch up on 100 pages at 50 ms a round trip",
                "pages/s",
                read(FeedConsumer, own.url, NodeTransport.layer()),
                [
                  {
                    name: "an older release",
                    target: 3,
                    run: read(old.FeedConsumer, other.url, NodeHttpClient.layerUndici)
                  }
                ],
                { runs: 3, warmUps: 1 }
              )
          )
      )
    }
  )
}
