import { build } from "esbuild"
import { join, relative } from "node:path"
import ts from "typescript"
import { expect, it } from "vitest"
import { Child, ROOT } from "../support/processes.js"
import { served } from "./served.js"

const ENTRY = join(ROOT, "dist/plain.js")

it("has declarations that need neither Effect, nor Node, nor the library of disposables", () => {
  const program = ts.createProgram([join(ROOT, "dist/plain.d.ts")], {
    module: ts.ModuleKind.NodeNext,
    lib: ["lib.es2022.d.ts", "lib.dom.d.ts"],
    types: [],
    strict: true,
    skipDefaultLibCheck: true
  })
  const files = program.getSourceFiles().filter((file) => !program.isSourceFileDefaultLibrary(file))
  const packages = files.flatMap(({ fileName }) =>
    /node_modules\/(@[^/]+\/)?[^/]+/.exec(relative(ROOT, fileName))?.[0] ?? []
  )
  expect(packages).toEqual(["node_modules/@standard-schema/spec"])
  const problems = files.flatMap((file) => program.getSemanticDiagnostics(file))
  expect(problems.map(({ messageText }) => messageText)).toEqual([])
})

it("bundles for a browser without the producing side", async () => {
  const { metafile } = await build({ entryPoints: [ENTRY], bundle: true, format: "esm", write: false, metafile: true })
  const inputs = Object.values(metafile.outputs).flatMap((output) => Object.keys(output.inputs))
  expect(inputs).toContain("dist/plain/Replica.js")
  expect(inputs.filter((path) => /^dist\/(storage|log|producer|server)\/|recordCodec|platform-node/.test(path)))
    .toEqual([])
})

it("lets a process end once it is disposed of, also where `Symbol.asyncDispose` is missing", async () => {
  const url = `${await served()}/shop/prices`
  const source = `
    const { openPublisher, openReplica } = await import(${JSON.stringify(ENTRY)})
    const url = ${JSON.stringify(url)}
    await openReplica(url).catch((error) => console.log(error.status))
    await (await openPublisher(url)).put("tea", { cents: 400 })
    const members = Object.getOwnPropertyDescriptors(Symbol)
    delete members.asyncDispose
    globalThis.Symbol = Object.defineProperties(Symbol.bind(undefined), members)
    let next
    {
      await using prices = await openReplica(url)
      await prices.awaitFresh()
      next = prices.changes().next()
      console.log(prices.get("tea").cents)
    }
    console.log((await next).done, process.getActiveResourcesInfo().includes("Timeout"))`
  const { outputText } = ts.transpileModule(`${source}\nexport {}`, {
    compilerOptions: { target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.ES2022 }
  })
  expect(await new Child(process.execPath, ["--input-type=module", "--eval", outputText]).finished)
    .toEqual({ code: 0, stdout: "404\n400\ntrue false\n", stderr: "" })
})
