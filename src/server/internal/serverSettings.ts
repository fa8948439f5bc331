import * as Duration from "effect/Duration"
import { entityLimits } from "../../wire/entities/entityCheck.js"
import type { ServerOptions } from "../ServerOptions.js"

const MIB = 1024 * 1024

/** The options with their defaults. */
export const serverSettings = <R>(options: ServerOptions<R>) => ({
  ...entityLimits(options),
  maxRequestBytes: options.maxRequestBytes ?? 96 * MIB,
  maxUploadBytes: options.maxUploadBytes ?? 128 * MIB,
  maxRequestEntities: options.maxRequestEntities ?? 100_000,
  maxSnapshotBytes: options.maxSnapshotBytes ?? 128 * MIB,
  maxLiveReaders: options.maxLiveReaders ?? 10_000,
  idleMillis: Duration.toMillis(options.idleTimeout ?? "30 seconds"),
  longPollMillis: Duration.toMillis(options.longPollTimeout ?? "3 seconds"),
  cacheBytes: options.cacheBytes ?? 16 * MIB
})

/** The options with their defaults. */
export type ServerSettings = ReturnType<typeof serverSettings>
