// What the app and its page share.
import { Schema } from "effect"
import { Collection } from "effect-datareplication"

export const Documents = Collection.perTenant({
  bucket: "docs",
  schema: Schema.Struct({ id: Schema.Number, title: Schema.String }),
  key: "id"
})

/** What the app tells a page whose user has logged in. */
export const Session = Schema.Struct({
  user: Schema.String,
  token: Schema.String,
  expiresInSeconds: Schema.Number,
  serverUrl: Schema.String
})
export type Session = typeof Session.Type
