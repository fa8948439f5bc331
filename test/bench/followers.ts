import { FeedConsumer, StreamClient } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import { followersBehindNginx } from "../support/followers.js"
import { type Row, rowOf, runsOr } from "./measure.js"

const FOLLOWERS = 1000

const originRequests = (...flags: Array<string>) =>
  Effect.flatMap(
    followersBehindNginx(FOLLOWERS, "feed", ...flags),
    ({ append }) => Effect.replicateEffect(append, runsOr(5))
  ).pipe(
    Effect.scoped,
    Effect.provide(
      Layer.provide(
        Layer.merge(FeedConsumer.layer(), StreamClient.layer()),
        NodeTransport.layer({ maxFreeSockets: FOLLOWERS })
      )
    ),
    Effect.runPromise
  )

export const benchFollowers = async (): Promise<Array<Row>> => [
  rowOf("One append, 1,000 followers behind nginx", "origin requests", await originRequests("--cache-live"), {
    name: "without `--cache-live`",
    target: 333,
    values: await originRequests()
  }, "lower")
]
