// The declarations that printed schemas share. Each is printed only if it is used. No name here may end in `Row` or
// `Table`, as those made from tables' names do.

/** The source of each helper, after those that it uses. */
export const HELPERS = {
  Float: `/** A number, which may be NaN or infinite. */
const Float = Schema.Union(
  Schema.JsonNumber,
  Schema.transform(Schema.Literal("NaN", "Infinity", "-Infinity"), Schema.Number, {
    strict: false,
    decode: Number,
    encode: String
  })
)`,

  Items: `type Items<A> = ReadonlyArray<A | null | Items<A>>

/** The elements of an array. Any of them may be NULL, and any array may have more dimensions. */
const Items = <A, I>(item: Schema.Schema<A, I>): Schema.Schema<Items<A>, Items<I>> => {
  const items: Schema.Schema<Items<A>, Items<I>> = Schema.Array(
    Schema.Union(item, Schema.Null, Schema.suspend(() => items))
  )
  return items
}`,

  PostgresArray: `/** An array, or PostgreSQL's text for one whose first index is not 1. */
const PostgresArray = <A, I>(item: Schema.Schema<A, I>) => Schema.Union(Items(item), Schema.String)`,

  EscapedBlob: `/** A SQLite column can hold a value of any type. This is a BLOB in a column of another. */
const EscapedBlob = Schema.transform(Schema.Struct({ $blob: Schema.Uint8ArrayFromBase64 }), Schema.Uint8ArrayFromSelf, {
  decode: ({ $blob }) => $blob,
  encode: ($blob) => ({ $blob })
})`,

  EscapedText: `/** Text in a SQLite column of BLOBs. */
const EscapedText = Schema.transform(Schema.Struct({ $text: Schema.String }), Schema.String, {
  decode: ({ $text }) => $text,
  encode: ($text) => ({ $text })
})`,

  mayBeRounded: `/** Whether a value holds what may be a 64-bit integer that has lost digits as a JavaScript number. */
const mayBeRounded = (value: unknown): boolean => {
  if (typeof value === "number") return Math.abs(value) >= 2 ** 53 && Math.abs(value) <= 2 ** 64
  return typeof value === "object" && value !== null && Object.values(value).some(mayBeRounded)
}`,

  ExactNumber: `const ExactNumber = Schema.Number.pipe(
  Schema.filter((value) => !mayBeRounded(value), {
    message: () => "an integer beyond 2^53 is exact only in a column of the type INTEGER or BIGINT"
  })
)`,

  SqliteText: `const SqliteText = Schema.Union(Schema.String, EscapedBlob)`,

  SqliteInteger: `/** An integer is a bigint in a BIGINT column, and elsewhere beyond 2^53. */
const SqliteInteger = Schema.Union(
  Schema.Number,
  Schema.compose(Schema.String.pipe(Schema.pattern(/^(0|-?[1-9]\\d*)$/)), Schema.BigInt),
  Schema.String,
  EscapedBlob
)`,

  SqliteReal: `const SqliteReal = Schema.Union(
  Schema.transformLiterals(["Infinity", Infinity], ["-Infinity", -Infinity]),
  Schema.Number,
  Schema.String,
  EscapedBlob
)`,

  SqliteBlob: `const SqliteBlob = Schema.Union(Schema.Uint8ArrayFromBase64, EscapedText, ExactNumber)`,

  SqliteValue: `const SqliteValue = Schema.Union(ExactNumber, Schema.String, EscapedBlob)`,

  SqliteBoolean: `const SqliteBoolean = Schema.Union(Schema.Boolean, SqliteValue)`,

  Json: `/**
 * A JSON column, which is absent if it is NULL. Its numbers are JavaScript's, of about 16 digits. Text that cannot stand
 * as JSON is \`{ $text }\`, and a BLOB is \`{ $blob }\` in base64.
 */
const Json = Schema.Unknown.pipe(
  Schema.filter((value) => !mayBeRounded(value), {
    message: () => "an integer beyond 2^53 in JSON may have lost digits; store it as a string, or remove this filter"
  })
)`,

  withProto: `/** A struct can have no field called \`__proto__\`, so this adds that column to what it decodes. */
const withProto = <A extends object, I extends object, B, J>(row: Schema.Schema<A, I>, column: Schema.Schema<B, J>) =>
  Schema.transformOrFail(row, Schema.declare((_): _ is A & { readonly ["__proto__"]: B } => true), {
    decode: (fields, _options, _ast, json) =>
      ParseResult.map(
        ParseResult.decodeUnknown(column)(Object.getOwnPropertyDescriptor(json, "__proto__")?.value),
        (value) => ({ ...fields, ["__proto__"]: value })
      ),
    encode: (value, _options, ast) =>
      ParseResult.fail(new ParseResult.Forbidden(ast, value, "a column called __proto__ cannot be encoded"))
  })`
} as const

/** The name of a helper. */
export type Helper = keyof typeof HELPERS

const USES: Partial<Record<Helper, ReadonlyArray<Helper>>> = {
  PostgresArray: ["Items"],
  ExactNumber: ["mayBeRounded"],
  Json: ["mayBeRounded"],
  SqliteText: ["EscapedBlob"],
  SqliteInteger: ["EscapedBlob"],
  SqliteReal: ["EscapedBlob"],
  SqliteBlob: ["EscapedText", "ExactNumber"],
  SqliteValue: ["EscapedBlob", "ExactNumber"],
  SqliteBoolean: ["SqliteValue"]
}

/** The helpers that a source uses. */
export class UsedHelpers {
  private readonly names = new Set<string>()

  /** Notes that a helper is used, and gives its name. */
  use(name: Helper): string {
    this.names.add(name)
    for (const other of USES[name] ?? []) this.use(other)
    return name
  }

  has(name: Helper): boolean {
    return this.names.has(name)
  }

  declarations(): ReadonlyArray<string> {
    return Object.entries(HELPERS).filter(([name]) => this.names.has(name)).map(([, source]) => source)
  }
}
