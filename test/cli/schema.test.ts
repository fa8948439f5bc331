import type { Collection } from "effect-datareplication"
import { NodeTransport } from "effect-datareplication/node"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import { mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { join } from "node:path"
import ts from "typescript"
import { afterAll, expect, it } from "vitest"
import { scratchFile, serveInTest } from "../support/cleanup.js"
import { ROOT, runCli, until } from "../support/processes.js"
import { onDatabase, scratchDatabase } from "../support/stores.js"

type Row = Record<string, unknown>
type AnyCollection = Collection<string, Row, string>

// Inside the package, so that its imports are found.
const folder = mkdtempSync(join(ROOT, "test/cli/.printed-"))
const files: Array<string> = []
afterAll(() => rmSync(folder, { recursive: true, force: true }))

const succeed = async (...args: Array<string>) => {
  const finished = await runCli(args)
  expect(finished, finished.stderr).toMatchObject({ code: 0 })
  return finished
}

/** Runs `schema`, and loads what it prints. */
const printed = async (url: string, ...flags: Array<string>) => {
  const { stderr, stdout } = await succeed("schema", url, ...flags)
  const file = join(folder, `${files.length}.ts`)
  files.push(file)
  writeFileSync(file, stdout)
  const exported: Record<string, AnyCollection> = await import(file)
  return { exported, source: stdout, stderr }
}

const rowsOf = (collection: AnyCollection | undefined, server: string, tenant?: string) =>
  Effect.flatMap(collection!.Replica, ({ values }) => values).pipe(
    Effect.provide(collection!.layerReplica(server, { tenant })),
    Effect.provide(NodeTransport.layer()),
    Effect.runPromise
  )

const ODD_TEXT = "it's \"*/ ${x} `\\\n\u2028\u001b"
const quote = (name: string) => `"${name.replaceAll('"', '""')}"`
const bytes = (...values: Array<number>) => Uint8Array.from(values)

it("PostgreSQL's values are decoded exactly, from many tables and from one", async () => {
  const store = await scratchDatabase()
  await onDatabase(
    store,
    `CREATE TYPE mood AS ENUM ('ok', $$${ODD_TEXT}$$);
    CREATE TABLE kinds (id bigint PRIMARY KEY, n int NOT NULL, d numeric, f float8, b bool, y bytea, j jsonb,
      t timestamptz, m mood, ms mood[], grid float8[], js json[]);
    INSERT INTO kinds VALUES
      (9007199254740993, 1, 12345678901234567890.10, 'NaN', true, '\\x00ff', 'null', '2025-03-01 09:00:00.123456Z',
        $$${ODD_TEXT}$$, '{ok,NULL}', '{{1.5,NULL},{-Infinity,2}}', ARRAY['{"a": 1}'::json]),
      (2, 2, 'NaN', 'Infinity', NULL, NULL, NULL, 'infinity', NULL, NULL, '[0:1]={1,2}', '{}');
    CREATE TABLE nested (id int[] PRIMARY KEY);
    CREATE TABLE pairs (a bytea, b timestamp, PRIMARY KEY (b, a));
    INSERT INTO pairs VALUES ('\\x01', '2025-03-01 09:00:00.000001')`
  )
  await succeed("capture", store, "--tables", "*", "--stream", "shop/all")
  await succeed("capture", store, "kinds")
  const { url } = await serveInTest("--store", store)
  const expected = [
    {
      id: 2n,
      n: 2,
      d: "NaN",
      f: Infinity,
      b: null,
      y: null,
      t: "infinity",
      m: null,
      ms: null,
      grid: "[0:1]={1,2}",
      js: []
    },
    {
      id: 9007199254740993n,
      n: 1,
      d: "12345678901234567890.10",
      f: NaN,
      b: true,
      y: bytes(0, 255),
      j: null,
      t: "2025-03-01T09:00:00.123456Z",
      m: ODD_TEXT,
      ms: ["ok", null],
      grid: [[1.5, null], [-Infinity, 2]],
      js: ['{"a": 1}']
    }
  ]
  const many = await printed(`${url}/shop/all`)
  const one = await printed(`${url}/public/kinds`)
  for (const { exported } of [many, one]) {
    expect(new Set(await rowsOf(exported["KindsTable"], url))).toEqual(new Set(expected))
  }
  expect(many.source).toContain("n: Schema.Int,")
  expect(many.source).toContain('m: Schema.NullOr(Schema.Literal("ok", ')
  expect(one.source).toContain("n: Schema.NullOr(Schema.Int),")
  expect(many.stderr).toContain('"nested" has a schema but no collection')
  expect(Object.keys(many.exported)).toEqual(expect.arrayContaining(["NestedRow", "Tables"]))

  const pairs = many.exported["PairsTable"]!
  const key = { a: bytes(1), b: "2025-03-01T09:00:00.000001" }
  const found = Effect.provide(Effect.flatMap(pairs.Replica, ({ get }) => get(key)), pairs.layerReplica(url))
  expect(await Effect.runPromise(Effect.provide(found, NodeTransport.layer()))).toEqual(Option.some(key))
})

it("SQLite's values of any type, odd names, and a table that joined after the seed", async () => {
  const store = scratchFile("app.db")
  const names = ["order_lines", "orderLines", "class", "Schema", "1st", "__proto__", "таблица", ODD_TEXT]
  await onDatabase(
    store,
    `CREATE TABLE loose (id INTEGER PRIMARY KEY, i INTEGER, g BIGINT, r REAL, t TEXT, y BLOB, b BOOLEAN, j JSON, a);
    INSERT INTO loose VALUES
      (1, 9007199254740993, 5, 9e999, x'01', 'text', 2, 'not JSON', x'02'),
      (2, 'many', 1.5, 'NaN', '007', x'03', 1, NULL, 1e300);
    CREATE TABLE odd (id INTEGER PRIMARY KEY, __proto__ TEXT, "constructor" JSON, ${quote(ODD_TEXT)} TEXT);
    INSERT INTO odd VALUES (1, 'mine', NULL, 'x');
    CREATE TABLE rounded (id INTEGER PRIMARY KEY, a);
    INSERT INTO rounded VALUES (1, 9007199254740993);
    CREATE TABLE rounded_json (id INTEGER PRIMARY KEY, j JSON);
    INSERT INTO rounded_json VALUES (1, '{"ids":[9007199254740993]}');
    ${names.map((name) => `CREATE TABLE ${quote(name)} (id INTEGER PRIMARY KEY);`).join("\n")}`
  )
  await succeed("capture", store, "--tables", "*", "--stream", "app/all")
  const { url } = await serveInTest("--store", store)
  await onDatabase(store, "CREATE TABLE late (id INTEGER PRIMARY KEY)")
  await until(async () => (await (await fetch(`${url}/app/all/feed`)).text()).includes("late"))

  const { exported, source } = await printed(`${url}/app/all`)
  expect(source).not.toMatch(/[^\P{Cc}\n]|\u2028/u)
  const tables = Object.entries(exported).filter(([name]) => name.endsWith("Table")).map(([, { table }]) => table)
  expect(new Set(tables)).toEqual(new Set([...names, "loose", "odd", "rounded", "rounded_json", "late"]))
  expect(await rowsOf(exported["LooseTable"], url)).toEqual([
    {
      id: 1,
      i: 9007199254740993n,
      g: 5n,
      r: Infinity,
      t: bytes(1),
      y: "text",
      b: 2,
      j: { $text: "not JSON" },
      a: bytes(2)
    },
    { id: 2, i: "many", g: 1.5, r: "NaN", t: "007", y: bytes(3), b: true, a: 1e300 }
  ])
  const group: Pick<ReturnType<typeof Collection.group>, "collections"> = Object(exported["Tables"])
  expect(Object.keys(group.collections)).toEqual(expect.arrayContaining(names))
  const [odd] = await rowsOf(exported["OddTable"], url)
  expect(new Map(Object.entries(odd!))).toEqual(
    new Map<string, unknown>([["id", 1], [ODD_TEXT, "x"], ["__proto__", "mine"]])
  )
  for (const name of ["RoundedTable", "RoundedJsonTable"]) {
    await expect(rowsOf(exported[name], url)).rejects.toThrow("beyond 2^53")
  }

  await runCli(["publish", `${url}/app/plain`], "1")
  expect(await runCli(["schema", `${url}/app/plain`]))
    .toMatchObject({ code: 1, stdout: "", stderr: expect.stringContaining("is not a captured stream") })
})

it("what is printed from one tenant's stream serves every tenant", async () => {
  const store = scratchFile("app.db")
  await onDatabase(
    store,
    `CREATE TABLE documents (id INTEGER PRIMARY KEY, owner TEXT);
    INSERT INTO documents VALUES (1, 'north'), (2, 'south?')`
  )
  await succeed("capture", store, "documents", "--partition-by", "owner", "--bucket", "docs")
  const { url } = await serveInTest("--store", store)
  const { exported, source } = await printed(`${url}/docs/south%3F`, "--per-tenant")
  expect(source).not.toContain("south")
  expect(await rowsOf(exported["DocumentsTable"], url, "north")).toEqual([{ id: 1, owner: "north" }])
  expect(await rowsOf(exported["DocumentsTable"], url, "newcomer")).toEqual([])
})

it("all that was printed compiles", () => {
  expect(files).toHaveLength(4)
  const program = ts.createProgram(files, {
    strict: true,
    exactOptionalPropertyTypes: true,
    noUnusedLocals: true,
    skipLibCheck: true,
    target: ts.ScriptTarget.ES2023,
    module: ts.ModuleKind.NodeNext,
    paths: { "effect-datareplication": [join(ROOT, "src/index.ts")] }
  })
  const problems = files.flatMap((file) => ts.getPreEmitDiagnostics(program, program.getSourceFile(file)))
  expect(problems.map(({ messageText }) => ts.flattenDiagnosticMessageText(messageText, "\n"))).toEqual([])
})
