import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"

/** A request's body in the form that fetch takes. */
export const webBodyOf = ({ body }: HttpClientRequest): Effect.Effect<RequestInit["body"]> => {
  switch (body._tag) {
    case "Empty":
      return Effect.succeed(null)
    case "Uint8Array":
      return Effect.succeed(body.body)
    case "Raw":
      // The platform leaves a raw body untyped, and hands it to fetch as it is.
      return Effect.succeed(body.body as RequestInit["body"])
    case "FormData":
      return Effect.succeed(body.formData)
    case "Stream":
      return Stream.toReadableStreamEffect(body.stream)
  }
}
