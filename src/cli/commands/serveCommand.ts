import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { serveFlags } from "./serveFlags.js"

/** `serve`. The server's code is loaded only when it runs. */
export const serveCommand = Command.make(
  "serve",
  serveFlags,
  (given) => Effect.flatMap(Effect.promise(() => import("./runServer.js")), ({ serve }) => serve(given))
).pipe(Command.withDescription("Serve the streams of a store over HTTP."))
