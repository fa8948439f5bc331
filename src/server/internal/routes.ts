import * as Either from "effect/Either"
import { getStream, headStream } from "../durableStreams/streamReadRoutes.js"
import { postStream, putStream, removeStream } from "../durableStreams/streamWriteRoutes.js"
import { Refusal } from "../exchange/Answer.js"
import type { Handler } from "../exchange/Exchange.js"
import { withSharedPolls } from "../exchange/sharedPolls.js"
import { getFeed, getFeedPage } from "../feeds/feedRoutes.js"
import { postFeed } from "../feeds/feedWriteRoute.js"
import { getPosition } from "../feeds/positionRoute.js"
import { getSummary } from "../overview/listingRoutes.js"
import { getTables } from "../overview/tablesRoute.js"
import { getBootstrap, getLatestSnapshot, getSnapshot, getSnapshotPage } from "../snapshots/snapshotReadRoutes.js"
import { deleteSnapshot, postSnapshot, putRetention, putSnapshot } from "../snapshots/snapshotWriteRoutes.js"

const read = (handler: Handler) => ({ GET: handler, HEAD: handler })

// Not an `HttpRouter`, whose matching stops at 100 characters a segment, and ignores case.
const ROUTES = new Map<string, Readonly<Record<string, Handler>>>([
  ["", { GET: withSharedPolls(getStream), HEAD: headStream, PUT: putStream, POST: postStream, DELETE: removeStream }],
  ["feed", { ...read(withSharedPolls(getFeed)), POST: postFeed }],
  ["feed/*", read(getFeedPage)],
  ["snapshot", { ...read(getLatestSnapshot), POST: postSnapshot }],
  ["snapshot/*", { ...read(getSnapshot), PUT: putSnapshot, DELETE: deleteSnapshot }],
  ["snapshot/*/*", read(getSnapshotPage)],
  ["retention/*", { PUT: putRetention }],
  ["position", read(getPosition)],
  ["summary", read(getSummary)],
  ["tables", read(getTables)],
  ["bootstrap", read(getBootstrap)]
])

/** The handler for a method on a route under a stream. */
export const handlerFor = (route: string, method: string): Either.Either<Handler, Refusal> => {
  const methods = ROUTES.get(route)
  if (methods === undefined) return Either.left(new Refusal({ status: 404, detail: "a stream has no such route" }))
  return Either.fromNullable(methods[method], () => {
    const allow = Object.keys(methods).join(", ")
    return new Refusal({ status: 405, detail: `this route takes ${allow}`, headers: { allow } })
  })
}
