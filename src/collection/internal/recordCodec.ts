import type * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as ParseResult from "effect/ParseResult"
import * as Predicate from "effect/Predicate"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"
import { describe, quoted } from "../../internal/safeText.js"
import { checkStreamName } from "../../log/streams/streamName.js"
import { JSON_TYPE } from "../../model/Body.js"
import { InvalidInput, RecordError } from "../../model/errors.js"
import { adoptSchema, describeIssue, jsonOf } from "../../model/internal/bodyJson.js"
import { type MemoryBody, TextBody } from "../../model/internal/bodyMemory.js"
import { refuseInexact } from "../../model/internal/exactJson.js"
import type { TableDescription } from "../../model/TableDescription.js"
import { keyOfValues } from "../../records/internal/recordKeys.js"
import { FIELD_UPDATE } from "../../wire/fieldUpdate.js"
import { keyPrefixOf } from "../../wire/tableKeys.js"
import type { CollectionOptions, Update } from "../CollectionTypes.js"
import { keyCheck } from "./keyCheck.js"
import { schemaShape } from "./schemaShape.js"
import { labelOf } from "./sharedStream.js"
import { withUtcDates } from "./utcDates.js"

/** A field of a record's JSON. */
export interface JsonField {
  readonly name: string
  readonly type: SchemaAST.AST
  readonly isOptional: boolean
  /** Whether a record may lack it, and yet a decoded value has it. */
  readonly hasDefault: boolean
}

type Encoded<A> = Effect.Effect<A, InvalidInput>

/** A collection's values to JSON and back. Results are plain `Either`s unless the schema itself runs effects. */
export interface RecordCodec<A, K extends keyof A> {
  readonly fields: ReadonlyArray<JsonField>
  /** The names of the key's fields in the JSON. */
  readonly keyNames: ReadonlyArray<string>
  /** What the stream has before each key. No other member of the codec takes or gives that. */
  readonly keyPrefix: string
  readonly keyOf: (key: Pick<A, K>) => Encoded<string>
  /** What `keyOf` gives for the record that has this key in the stream. */
  readonly storedKeyOf: (key: string) => string
  /** A text that changes when the structure of a field's schema does. */
  readonly shapeOf: (field: JsonField) => string
  readonly encode: (value: A) => Encoded<{ readonly key: string; readonly body: MemoryBody }>
  readonly encodeJson: (value: A) => Encoded<Readonly<Record<string, unknown>>>
  readonly encodeUpdate: (fields: Update<A, K>) => Encoded<MemoryBody>
  readonly decode: (key: string, json: unknown) => Effect.Effect<A, RecordError>
  /** Fails with `InvalidInput` if the record is valid, and its key fields do not give the key that it came with. */
  readonly decodeBody: (key: string, body: MemoryBody) => Effect.Effect<A, RecordError | InvalidInput>
  /** Refuses a captured stream whose table has another key. */
  readonly checkSource: (table: TableDescription | undefined) => Effect.Effect<void, InvalidInput>
  /** Whether a field's schema is known to refuse this value. */
  readonly refuses: (field: string, json: unknown) => boolean
}

/** The struct inside a filter or a class. */
const structOf = (ast: SchemaAST.AST): SchemaAST.AST => {
  if (ast._tag === "Refinement") return structOf(ast.from)
  if (ast._tag === "Suspend") return structOf(ast.f())
  return ast._tag === "Transformation" && ast.to._tag === "Declaration" ? structOf(ast.from) : ast
}

const fieldsOf = (ast: SchemaAST.AST): ReadonlyArray<JsonField> => {
  const decoded = SchemaAST.getPropertySignatures(SchemaAST.typeAST(ast))
  return SchemaAST.getPropertySignatures(SchemaAST.encodedAST(ast)).map(({ isOptional, name, type }) => ({
    name: String(name),
    type,
    isOptional,
    hasDefault: isOptional && !decoded.some((field) => field.name === name && field.isOptional)
  }))
}

/** Like `Effect.flatMap`, but an `Either` stays one. */
const andThen = <A, B, E>(first: Effect.Effect<A, E>, next: (value: A) => Effect.Effect<B, E>): Effect.Effect<B, E> => {
  const known = ParseResult.eitherOrUndefined(first)
  if (known === undefined) return Effect.flatMap(first, next)
  return Either.isLeft(known) ? Either.left(known.left) : next(known.right)
}

const isKeyValue = (value: unknown) => Predicate.isString(value) || Predicate.isBoolean(value) || Number.isFinite(value)

const build = <A, K extends keyof A, R>(
  { key, schema, stream, table }: CollectionOptions<string, A, K, R>,
  context: Context.Context<R>
): RecordCodec<A, K> => {
  const ast = withUtcDates(adoptSchema(schema).ast)
  const struct = structOf(ast)
  const keyFields: ReadonlyArray<PropertyKey> = typeof key === "object" ? key : [key]
  const label = labelOf({ stream, table })
  const keyPrefix = table === undefined ? "" : keyPrefixOf(table)
  const refuse = (detail: string) => new InvalidInput({ detail: `a record of ${label}: ${detail}` })
  const withContext = <B, E>(parsed: Effect.Effect<B, E, R>) =>
    ParseResult.eitherOrUndefined(parsed) ?? Effect.provide(parsed, context)
  const encoderOf = (part: SchemaAST.AST) => {
    const encode = ParseResult.encodeUnknown(Schema.make<unknown, Readonly<Record<string, unknown>>, R>(part))
    return (value: unknown) => withContext(ParseResult.mapError(encode(value), (issue) => refuse(describeIssue(issue))))
  }
  const jsonText = (json: unknown) =>
    Either.try({ try: () => JSON.stringify(json, refuseInexact), catch: (cause) => refuse(describe(cause)) })

  const keyNames = keyFields.map((field) => fieldsOf(SchemaAST.pick(struct, [field]))[0]!.name)
  const keyIn = (json: Readonly<Record<string, unknown>>): Encoded<string> => {
    const bad = keyNames.find((name) => !isKeyValue(json[name]))
    return bad === undefined
      ? Either.right(keyOfValues(keyNames.map((name) => JSON.stringify(json[name]))))
      : Either.left(refuse(`the key field ${quoted(bad)} must encode to a string, a number or a boolean`))
  }
  const encodeKey = encoderOf(SchemaAST.pick(struct, keyFields))
  const encodeValue = encoderOf(ast)
  const keyOf = (given: unknown) => andThen(encodeKey(given), keyIn)
  const decoderOf = (names: ReadonlyArray<PropertyKey>) =>
    ParseResult.decodeUnknown(Schema.make<unknown, unknown, R>(SchemaAST.pick(struct, names)))
  const decodeKey = decoderOf(keyFields)
  const { checkRecord, checkSource, spellsKey, storedKeyOf } = keyCheck({
    stream,
    table,
    keyNames,
    respell: (json) => andThen<unknown, string, unknown>(withContext(decodeKey(json)), keyOf)
  })

  const otherFields = SchemaAST.getPropertySignatures(SchemaAST.typeAST(struct))
    .filter(({ name }) => !keyFields.includes(name))
  const updatable = new Map(otherFields.map(({ isOptional, name }) => {
    const part = SchemaAST.pick(struct, [name])
    return [name, { encode: encoderOf(part), isOptional, jsonName: fieldsOf(part)[0]!.name }]
  }))

  const fieldDecoders = new Map([
    ...keyFields.map((name, index) => [keyNames[index]!, decoderOf([name])] as const),
    ...Array.from(updatable, ([name, { jsonName }]) => [jsonName, decoderOf([name])] as const)
  ])

  const parse = ParseResult.decodeUnknown(Schema.make<A, unknown, R>(ast))
  const decode: RecordCodec<A, K>["decode"] = (recordKey, json) => {
    const parsed = parse(json)
    const known = ParseResult.eitherOrUndefined(parsed)
    // The cast drops an error type that a Right does not have, and spares every record a copy.
    if (known?._tag === "Right") return known as Either.Either<A, never>
    return withContext(
      ParseResult.mapError(
        parsed,
        (issue) =>
          new RecordError({
            stream,
            key: keyPrefix + recordKey,
            detail: describeIssue(issue),
            cause: ParseResult.parseError(issue)
          })
      )
    )
  }

  return {
    fields: fieldsOf(struct),
    keyNames,
    keyPrefix,
    keyOf,
    storedKeyOf,
    shapeOf: ({ name, type }) => {
      const field = keyFields[keyNames.indexOf(name)]
        ?? [...updatable].find(([, { jsonName }]) => jsonName === name)?.[0]
      return schemaShape(field === undefined ? type : SchemaAST.pick(struct, [field]))
    },
    checkSource,
    refuses: (field, json) => {
      const decoding = fieldDecoders.get(field)?.({ [field]: json })
      return decoding !== undefined && ParseResult.eitherOrUndefined(decoding)?._tag === "Left"
    },
    encode: (value) =>
      andThen(
        encodeValue(value),
        (json) =>
          andThen(
            keyIn(json),
            (recordKey) =>
              Either.map(jsonText(json), (text) => ({ key: recordKey, body: new TextBody(text, JSON_TYPE) }))
          )
      ),
    encodeJson: encodeValue,
    encodeUpdate: Effect.fnUntraced(function*(fields) {
      const set: Record<string, unknown> = Object.create(null)
      const unset: Array<string> = []
      for (const [name, value] of Object.entries(fields)) {
        const field = updatable.get(name)
        if (!field) return yield* refuse(`${quoted(name)} is not a field that can be updated`)
        const isRemoved = value === undefined && field.isOptional
        const encoded = isRemoved ? undefined : yield* field.encode({ [name]: value })
        const json = encoded?.[field.jsonName]
        if (json === undefined) unset.push(field.jsonName)
        else set[field.jsonName] = json
      }
      const text = yield* jsonText(unset.length > 0 ? { set, unset } : { set })
      return new TextBody(text, FIELD_UPDATE)
    }),
    decode,
    decodeBody: (recordKey, body) => {
      const json = jsonOf(body)
      if (Either.isLeft(json)) {
        return Either.left(new RecordError({ stream, key: keyPrefix + recordKey, detail: json.left.detail }))
      }
      const fields = json.right
      const decoded = decode(recordKey, fields)
      if (!Predicate.isRecord(fields) || spellsKey(recordKey, fields)) return decoded
      return Effect.zipLeft(decoded, checkRecord(recordKey, fields))
    }
  }
}

/** A collection's codec. It fails if the schema has no such key fields. */
export const makeRecordCodec = <A, K extends keyof A, R>(
  options: CollectionOptions<string, A, K, R>
): Effect.Effect<RecordCodec<A, K>, InvalidInput, R> =>
  Effect.tryMap(Effect.zipRight(checkStreamName(options.stream), Effect.context<R>()), {
    try: (context) => build(options, context),
    catch: (cause) =>
      new InvalidInput({
        detail: `the schema of ${labelOf(options)} must be a struct with its key: ${describe(cause)}`
      })
  })
