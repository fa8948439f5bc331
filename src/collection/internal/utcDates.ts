// `Schema.Date` reads a time without a zone in the zone of the process, so two replicas of one stream would disagree. A
// collection therefore decodes with a copy of its schema in which such a time is in UTC, as it is for `DateTimeUtc`.
import * as Option from "effect/Option"
import * as Schema from "effect/Schema"
import * as SchemaAST from "effect/SchemaAST"

const ISO_TIME_WITHOUT_ZONE = /^([+-]\d\d)?\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:\d\d(\.\d+)?)?$/i
/** JavaScript reads these in UTC already. */
const ISO_DATE = /^([+-]\d\d)?\d{4}(-\d\d){0,2}$/
const HAS_ZONE = /[\d ]Z$|:[\d.]+ ?([AP]M ?)?[+-]\d|(?<![a-z])(GMT|UTC?|[ECMP][SD]T)\b/i

const withZone = (text: string): string => {
  if (HAS_ZONE.test(text) || ISO_DATE.test(text)) return text
  if (ISO_TIME_WITHOUT_ZONE.test(text)) return `${text}Z`
  return Number.isNaN(Date.parse(text)) ? text : `${text} UTC`
}

/** A user's own way from text to a date is left alone. `@effect/schema` has its own objects, and is known by the name. */
const isDateFromString = (ast: SchemaAST.Transformation) =>
  (SchemaAST.isTransformation(Schema.DateFromString.ast)
    && ast.transformation === Schema.DateFromString.ast.transformation)
  || (ast.from._tag === "StringKeyword"
    && Option.contains(SchemaAST.getIdentifierAnnotation(ast), "DateFromString"))

/** A copy of a node, of the same class, with some members replaced. */
const changed = <Node extends object>(node: Node, members: Partial<Node>): Node =>
  Object.assign(Object.create(Object.getPrototypeOf(node)), node, members)

/** The same schema, except that each `Schema.Date` in it reads a time without a zone in UTC. */
export const withUtcDates = (root: SchemaAST.AST): SchemaAST.AST => {
  // A schema that refers to itself would otherwise be copied again at each depth.
  const copies = new Map<SchemaAST.AST, SchemaAST.AST>()
  const visit = (ast: SchemaAST.AST): SchemaAST.AST => {
    const copy = copies.get(ast) ?? copyOf(ast)
    copies.set(ast, copy)
    return copy
  }
  const visitType = <Part extends { readonly type: SchemaAST.AST }>(part: Part): Part =>
    Object.assign(changed(part, {}), { type: visit(part.type) })

  const copyOf = (ast: SchemaAST.AST): SchemaAST.AST => {
    switch (ast._tag) {
      case "Transformation": {
        const { transformation } = ast
        if (transformation._tag !== "FinalTransformation" || !isDateFromString(ast)) {
          return changed(ast, { from: visit(ast.from), to: visit(ast.to) })
        }
        const decode: typeof transformation.decode = (text, ...rest) => transformation.decode(withZone(text), ...rest)
        return changed(ast, { transformation: changed(transformation, { decode }) })
      }
      case "Refinement":
        return changed(ast, { from: visit(ast.from) })
      case "Suspend":
        return changed(ast, { f: () => visit(ast.f()) })
      case "Declaration":
        return changed(ast, { typeParameters: ast.typeParameters.map(visit) })
      case "Union":
        return SchemaAST.Union.make(ast.types.map(visit), ast.annotations)
      case "TupleType":
        return changed(ast, { elements: ast.elements.map(visitType), rest: ast.rest.map(visitType) })
      case "TypeLiteral":
        return changed(ast, {
          propertySignatures: ast.propertySignatures.map(visitType),
          indexSignatures: ast.indexSignatures.map(visitType)
        })
      default:
        return ast
    }
  }
  return visit(root)
}
