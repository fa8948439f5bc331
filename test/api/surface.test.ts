import * as Order from "effect/Order"
import { readFileSync } from "node:fs"
import { join } from "node:path"
import ts from "typescript"
import { expect, it } from "vitest"
import { ROOT, runCli } from "../support/processes.js"

// What these reports hold is promised for good. After a compatible change: npx vitest run test/api --update

const { exports: entryPoints }: { exports: Record<string, { types?: string }> } = JSON.parse(
  readFileSync(join(ROOT, "package.json"), "utf8")
)
const ENTRIES = Object.entries(entryPoints).flatMap(([name, { types }]) =>
  types ? [{ name, file: join(ROOT, types) }] : []
)

const program = ts.createProgram(ENTRIES.map(({ file }) => file), { module: ts.ModuleKind.NodeNext, types: [] })
const checker = program.getTypeChecker()
const printer = ts.createPrinter({ removeComments: true })

const resolved = (symbol: ts.Symbol) => symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol
const exportsOf = (file: string) =>
  checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)!)!).map(resolved)

/** Our top-level declarations that these symbols are or lead to, by name. */
const declarationsFrom = (roots: ReadonlyArray<ts.Symbol>) => {
  const symbols = new Set(roots)
  const texts: Array<readonly [string, string]> = []
  const visit = (node: ts.Node): void => {
    const symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node)
    if (symbol) symbols.add(resolved(symbol))
    ts.forEachChild(node, visit)
  }
  for (const symbol of symbols) {
    for (const declaration of symbol.declarations ?? []) {
      const statement = ts.isVariableDeclaration(declaration) ? declaration.parent.parent : declaration
      const file = statement.getSourceFile()
      if (statement.parent !== file || !file.fileName.startsWith(join(ROOT, "dist"))) continue
      texts.push([
        symbol.name,
        printer.printNode(ts.EmitHint.Unspecified, statement, file).replace(/^(export )?(declare )?/, "")
      ])
      visit(statement)
    }
  }
  return texts.toSorted(([a], [b]) => Order.string(a, b)).map(([, text]) => text)
}

it("the exports and their types are those of the report", async () => {
  const lists = ENTRIES.map(({ file, name }) =>
    `// "${name}" exports:\n${exportsOf(file).map((symbol) => `//   ${symbol.name}\n`).toSorted().join("")}`
  )
  const declarations = declarationsFrom(ENTRIES.flatMap(({ file }) => exportsOf(file)))
  await expect(`${[...lists, ...declarations].join("\n")}\n`).toMatchFileSnapshot("exports.txt")
})

it("every export has TSDoc", () => {
  const all = ENTRIES.flatMap(({ file }) => exportsOf(file))
  expect(all.filter((symbol) => symbol.getDocumentationComment(checker).length === 0).map(({ name }) => name)).toEqual(
    []
  )
})

it("the commands and their flags are those of the report", async () => {
  const commands = Array.from((await runCli(["--help"])).stdout.matchAll(/^ {2}(\w+)/gm), ([, name = ""]) => name)
  const helps = await Promise.all(commands.map((name) => runCli([name, "--help"])))
  await expect(helps.map(({ stdout }) => `${stdout.match(/^Usage.*|^ {2}--\S+/gm)!.join("\n")}\n`).join("\n"))
    .toMatchFileSnapshot("commands.txt")
})
