import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Schema from "effect/Schema"
import type * as SchemaAST from "effect/SchemaAST"
import { describe } from "../../internal/safeText.js"
import { BodyError } from "../errors.js"
import type { JsonSchema } from "../JsonSchema.js"
import type { MemoryBody } from "./bodyMemory.js"
import { refuseEffect4 } from "./effect4.js"

/** Takes a schema of `effect` or of `@effect/schema`. Their ASTs differ only in type brands, hence the cast. */
export const adoptSchema = <A, R>(schema: JsonSchema<A, R>): Schema.Schema<A, unknown, R> => {
  refuseEffect4(schema)
  return Schema.make(schema.ast as SchemaAST.AST)
}

const describeProblem = ({ message, path }: ParseResult.ArrayFormatterIssue) =>
  path.length > 0 ? `${path.map(String).join(".")}: ${message}` : message

/** A schema's complaint as one line that says where it arose. */
export const describeIssue = (issue: ParseResult.ParseIssue): string =>
  Effect.runSync(Effect.match(Effect.try(() => ParseResult.ArrayFormatter.formatIssueSync(issue)), {
    // Formatting fails when a message annotation is asynchronous.
    onFailure: () => "the value does not match the schema",
    onSuccess: (problems) => problems.slice(0, 3).map(describeProblem).join("; ")
  }))

/** The error for a value that its schema refuses. */
export const schemaError = (issue: ParseResult.ParseIssue): BodyError =>
  new BodyError({ reason: "Schema", detail: describeIssue(issue), cause: ParseResult.parseError(issue) })

/** The body as text. */
export const textOf = (body: MemoryBody): Either.Either<string, BodyError> =>
  Either.fromNullable(
    body.text(),
    () => new BodyError({ reason: "InvalidUtf8", detail: "the body is not valid UTF-8" })
  )

/** The body as a JSON value. RFC 8259 lets a reader ignore a byte-order mark. */
export const jsonOf = (body: MemoryBody): Either.Either<unknown, BodyError> => {
  const text = body.text()
  if (text === undefined) return textOf(body)
  try {
    return Either.right(JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text))
  } catch (cause) {
    return Either.left(new BodyError({ reason: "InvalidJson", detail: `the body is not JSON: ${describe(cause)}` }))
  }
}

/** A decoder whose result is a plain `Either` unless the schema itself runs effects. */
export const jsonDecoder = <A, R>(schema: JsonSchema<A, R>): (body: MemoryBody) => Effect.Effect<A, BodyError, R> => {
  const decode = ParseResult.decodeUnknown(adoptSchema(schema))
  return (body) => {
    const json = jsonOf(body)
    return Either.isLeft(json) ? Either.left(json.left) : ParseResult.mapError(decode(json.right), schemaError)
  }
}
