import * as Effect from "effect/Effect"
import { query } from "../support/postgres.js"
import { asSuperuser } from "../support/stores.js"
import type { Run } from "./captured.js"

/** Runs the statements that take a superuser, whatever role the product has. */
export const superuserOn = (place: string): Run => (statements) =>
  Effect.promise(() => query(asSuperuser(place), statements))
