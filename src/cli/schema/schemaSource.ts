import type { TableDescription } from "../../model/TableDescription.js"
import type { CapturedTables } from "./capturedTables.js"
import { fieldSchema } from "./columnSchemas.js"
import { UsedHelpers } from "./helpers.js"
import { literal, makeStems, propertyName } from "./sourceText.js"

// A table `order_lines` becomes the schema and type `OrderLinesRow` and the collection `OrderLinesTable`. Those endings
// keep every name apart from keywords, globals, imports and helpers.

const rowSchema = (table: TableDescription, helpers: UsedHelpers): string => {
  const proto = table.columns.find(({ name }) => name === "__proto__")
  const fields = table.columns
    .filter((column) => column !== proto)
    .map((column) => `  ${propertyName(column.name)}: ${fieldSchema(table, column, helpers)}`)
  const struct = `Schema.Struct({\n${fields.join(",\n")}\n})`
  return proto ? `${helpers.use("withProto")}(${struct}, ${fieldSchema(table, proto, helpers)})` : struct
}

/** Why no collection can have a table's key, if none can. */
const keyProblem = ({ columns, key }: TableDescription): string | undefined => {
  if (key.includes("__proto__")) return `its key has the column "__proto__"`
  const nested = columns.find(({ isArray, kind, name }) => key.includes(name) && (isArray || kind === "json"))
  return nested && `its key column ${literal(nested.name)} is ${nested.isArray ? "an array" : "JSON"}`
}

const keySource = ({ key }: TableDescription): string =>
  key.length === 1 ? literal(key[0]!) : `[${key.map(literal).join(", ")}]`

const importsFor = (helpers: UsedHelpers, hasCollections: boolean): string => {
  const fromEffect = `import { ${helpers.has("withProto") ? "ParseResult, " : ""}Schema } from "effect"`
  return hasCollections ? `${fromEffect}\nimport { Collection } from "effect-datareplication"` : fromEffect
}

/** Whom the collections are for: one stream, or every tenant of its bucket, whose rows are those of `table`. */
export type Target =
  | { readonly _tag: "Stream"; readonly stream: string }
  | { readonly _tag: "Tenants"; readonly bucket: string; readonly table: string }

/** How the collections are declared. Nothing in a module for all tenants depends on whose stream was read. */
const declarationFor = (target: Target) =>
  target._tag === "Stream"
    ? {
      origin: `the stream ${literal(target.stream)}`,
      constructor: "Collection.make",
      place: `stream: ${literal(target.stream)}`,
      onlyTable: target.stream.slice(target.stream.indexOf("/") + 1)
    }
    : {
      origin: `the bucket ${literal(target.bucket)}`,
      constructor: "Collection.perTenant",
      place: `bucket: ${literal(target.bucket)}`,
      onlyTable: target.table
    }

/** A TypeScript module for a captured stream, and a line for each table that has no collection in it. */
export const schemaSource = (
  target: Target,
  captured: CapturedTables
): { readonly source: string; readonly warnings: ReadonlyArray<string> } => {
  const { constructor, onlyTable, origin, place } = declarationFor(target)
  const isMany = captured._tag === "Many"
  const tables = isMany ? captured.tables : [{ ...captured.table, name: onlyTable }]
  const helpers = new UsedHelpers()
  const stemOf = makeStems()
  const declarations: Array<string> = []
  const members: Array<string> = []
  const warnings: Array<string> = []

  for (const table of tables) {
    const stem = stemOf(table.name)
    declarations.push(
      `export const ${stem}Row = ${rowSchema(table, helpers)}\nexport type ${stem}Row = typeof ${stem}Row.Type`
    )
    const problem = keyProblem(table)
    if (problem !== undefined) {
      const warning = `The table ${literal(table.name)} has a schema but no collection, because ${problem}.`
      warnings.push(warning)
      declarations.push(`// ${warning}`)
      continue
    }
    const options = [
      place,
      ...isMany ? [`table: ${literal(table.name)}`] : [],
      `schema: ${stem}Row`,
      `key: ${keySource(table)}`
    ]
    declarations.push(`export const ${stem}Table = ${constructor}({\n  ${options.join(",\n  ")}\n})`)
    members.push(`  ${propertyName(table.name)}: ${stem}Table`)
  }
  if (isMany && members.length > 0) {
    declarations.push(`export const Tables = Collection.group({\n${members.join(",\n")}\n})`)
  }

  const head = `// Made by \`datareplication schema\` from ${origin}.\n`
    + importsFor(helpers, members.length > 0)
  return { source: `${[head, ...helpers.declarations(), ...declarations].join("\n\n")}\n`, warnings }
}
