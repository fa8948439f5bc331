// The package installs beside Effect 4, whose values Effect 3 cannot read, and the other way round. Left alone, a mix
// fails far from its cause, with words such as "self.build is not a function". These checks run when a collection, a
// codec or a layer is declared, and say what to do instead.
import * as Predicate from "effect/Predicate"
import { InvalidInput } from "../errors.js"

/** Effect 4 marks its values with strings, where Effect 3 uses symbols. */
const MARKS = ["Schema/Schema", "Redacted", "Effect", "Duration", "Schedule", "Stream"].map((name) => `~effect/${name}`)

const refuse = (): never => {
  throw new InvalidInput({
    detail: `this entry is for Effect 3; with Effect 4, import "effect-datareplication/plain" instead`
  })
}

/** Throws if one of the values is Effect 4's. */
export const refuseEffect4 = (...values: ReadonlyArray<unknown>): void => {
  if (values.some((value) => MARKS.some((mark) => Predicate.hasProperty(value, mark)))) refuse()
}

/**
 * Makes a new layer refuse Effect 4, among its options and as its runtime. Effect 4 starts a layer by calling its `build`,
 * which Effect 3 neither has nor calls. That comes before any effect or stream that needs the layer can run.
 */
export const effect3Only = <L extends object>(layer: L, options: object = {}): L => {
  refuseEffect4(...Object.values(options))
  return Object.defineProperty(layer, "build", { value: refuse })
}
