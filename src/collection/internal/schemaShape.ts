// A row holds only what the schema knew when it was written, down to the members of nested structs. So a table's ledger
// has a fingerprint of each field's schema, and the table is loaded again when one of them changes.
import type * as SchemaAST from "effect/SchemaAST"

/** A schema that refers to itself may make new nodes for ever. The nearest ones are read first. */
const MOST_NODES = 5000

/** What a node says by itself, and the nodes in it. Annotations and the code of filters are not looked at. */
const partsOf = (ast: SchemaAST.AST): readonly [own: unknown, inner: ReadonlyArray<SchemaAST.AST>] => {
  switch (ast._tag) {
    case "TypeLiteral":
      return [
        ast.propertySignatures.map(({ isOptional, name }) => [String(name), isOptional]),
        [...ast.propertySignatures, ...ast.indexSignatures].map(({ type }) => type)
      ]
    case "TupleType":
      return [ast.elements.map(({ isOptional }) => isOptional), [...ast.elements, ...ast.rest].map(({ type }) => type)]
    case "Union":
      return [null, ast.types]
    case "Transformation":
      return [null, [ast.from, ast.to]]
    case "Refinement":
      return [null, [ast.from]]
    case "Suspend":
      return [null, [ast.f()]]
    case "Declaration":
      return [null, ast.typeParameters]
    case "Literal":
      return [[typeof ast.literal, String(ast.literal)], []]
    case "Enums":
      return [ast.enums, []]
    default:
      return [null, []]
  }
}

/** A text that changes when a schema's structure does, at any depth. */
export const schemaShape = (root: SchemaAST.AST): string => {
  const numbers = new Map([[root, 0]])
  const lines: Array<string> = []
  // The loop also reaches the nodes that it adds.
  for (const ast of numbers.keys()) {
    const [own, inner] = partsOf(ast)
    for (const node of inner) if (!numbers.has(node) && numbers.size < MOST_NODES) numbers.set(node, numbers.size)
    lines.push(JSON.stringify([ast._tag, own, inner.map((node) => numbers.get(node))]))
  }
  return lines.join("\n")
}
