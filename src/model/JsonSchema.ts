/** A schema from `effect/Schema` or from `@effect/schema`. */
export interface JsonSchema<A, R = never> {
  readonly Type: A
  readonly Context: R
  readonly ast: unknown
}
