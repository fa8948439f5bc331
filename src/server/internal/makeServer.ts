import * as Duration from "effect/Duration"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { makeAppender } from "../../log/append/appender.js"
import { assignPublished, watchSource } from "../../log/append/backgroundAssigner.js"
import { sweepInBackground } from "../../log/cleanup/sweep.js"
import { InvalidInput } from "../../model/errors.js"
import { repositories, sourceOf } from "../../storage/internal/storeServices.js"
import { makeBacklogChecks } from "../exchange/backlogChecks.js"
import { makeCompactionJobs } from "../exchange/compactionJobs.js"
import type { Server } from "../exchange/Exchange.js"
import { makeLiveReaders } from "../exchange/liveReaders.js"
import { makeRenderCache } from "../exchange/renderCache.js"
import { makeStreamFinder } from "../exchange/streamFinder.js"
import { makeUploadBudget } from "../exchange/uploadBudget.js"
import type { ServerOptions } from "../ServerOptions.js"
import { type AppOptions, isPrivate } from "./authorization.js"
import { serverSettings } from "./serverSettings.js"

const auditMillisOf = (every: ServerOptions["auditEvery"] = "1 day"): Effect.Effect<number, InvalidInput> => {
  if (every === "off") return Effect.succeed(Infinity)
  const millis = Option.match(Duration.decodeUnknown(every), { onNone: () => 0, onSome: Duration.toMillis })
  if (millis > 0) return Effect.succeed(millis)
  return Effect.fail(new InvalidInput({ detail: 'auditEvery must be a duration above zero, or "off"' }))
}

/** Makes what all requests share, and starts the background work, which lasts as long as the scope. */
export const makeServer = Effect.fnUntraced(function*<R>(options: AppOptions<R>) {
  const store = yield* repositories
  const settings = serverSettings(options)
  const auditEveryMillis = yield* auditMillisOf(options.auditEvery)
  const isStandby = options.leader !== undefined
  const find = yield* makeStreamFinder(store)
  const backlogs = yield* makeBacklogChecks(store, find)
  if (options.assignPages && !isStandby) yield* assignPublished(store, options)
  // A captured stream has no producer that could assign it.
  if (!isStandby) yield* watchSource(store, options, backlogs.startCheck)
  const source = sourceOf(store)
  if (source && !isStandby) yield* source.maintain(store, { ...options, auditEveryMillis })
  const server: Server = {
    store,
    find,
    settings,
    options,
    append: yield* makeAppender(store, options),
    backlogs,
    live: yield* makeLiveReaders(store, find, backlogs, settings.maxLiveReaders),
    cache: makeRenderCache(settings.cacheBytes),
    compact: yield* makeCompactionJobs(store, options),
    uploads: makeUploadBudget(settings.maxUploadBytes),
    isStandby,
    isLiveShared: options.cacheLive === true && !isPrivate(options),
    wakeSweeper: isStandby ? () => {} : yield* sweepInBackground(store),
    caching: {
      forever: `${isPrivate(options) ? "private" : "public"}, max-age=31536000, immutable`,
      revalidate: isPrivate(options) ? "private, no-cache" : "no-cache"
    }
  }
  return server
})
