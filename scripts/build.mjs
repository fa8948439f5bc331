// Compiles the library, and bundles the command line, which would otherwise spend most of a short run finding modules.
import { build } from "esbuild"
import { execFileSync, execSync } from "node:child_process"
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs"
import { createRequire } from "node:module"

// Where the SQLite driver cannot be compiled, npm drops it with its client, whose types and code the build needs.
if (!existsSync("node_modules/@effect/sql-sqlite-node")) {
  execSync("npm install --no-save --ignore-scripts --include=dev --include=optional", { stdio: "inherit" })
}

if (!process.argv.includes("--cli-only")) {
  rmSync("dist", { recursive: true, force: true })
  execFileSync(process.execPath, [createRequire(import.meta.url).resolve("typescript/bin/tsc")], { stdio: "inherit" })
}
rmSync("dist/cli", { recursive: true, force: true })

const { metafile } = await build({
  entryPoints: ["src/cli/main.ts"],
  outdir: "dist/cli",
  bundle: true,
  splitting: true,
  format: "esm",
  platform: "node",
  target: "node20",
  minifyWhitespace: true,
  metafile: true,
  // The drivers stay packages, so that they can be left out or updated.
  external: ["better-sqlite3", "pg"],
  banner: {
    js: `import { createRequire as bundleRequire } from "node:module"; const require = bundleRequire(import.meta.url);`
  }
})
chmodSync("dist/cli/main.js", 0o755)

const bundled = Object.values(metafile.outputs).flatMap(({ inputs }) => Object.keys(inputs))
const packages = new Set(bundled.flatMap((path) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []))
const licenses = [...packages].toSorted().map((folder) => {
  const { license, name } = JSON.parse(readFileSync(`${folder}/package.json`, "utf8"))
  const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each))
  return `${name}\n\n${file ? readFileSync(`${folder}/${file}`, "utf8") : license}`
})
writeFileSync("dist/cli/LICENSES.txt", licenses.join("\n\n"))
