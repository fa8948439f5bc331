// `npm run simulate -- SEEDS` runs the simulation. `npm run simulate -- --mutations [WORD]` takes each check out of the
// product in turn, and fails unless some seed notices.
import { build } from "esbuild"
import { spawnSync } from "node:child_process"
import { mkdtempSync, readFileSync, rmSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { ROOT } from "../support/processes.js"

const MOST_SEEDS = 1500

/** Pairs of a text in the source and its replacement. */
const MUTATIONS: Record<string, ReadonlyArray<string>> = {
  "the server checks a position's mark": ["if (history === null) return true", "return true"],
  "the server checks the generation": [`isAbsentOr("generation", generationOf(stream))`, "true"],
  "a first snapshot starts a generation": ["!latest?.isSeeded ||", "latest !== undefined &&"],
  "a replaced snapshot starts a generation": ["latest.fingerprint !== snapshot.fingerprint", "false"],
  "an equal snapshot starts none": ["latest.fingerprint !== snapshot.fingerprint", "true"],
  "reset starts a generation": ["reset || isUnexplained", "isUnexplained"],
  "a grown page's mark is saved": ["if (shown && !stagedPage &&", "if (false &&"],
  "the mark at a trim is kept": ["firstPage > stream.firstPage\n", "false\n"],
  "a snapshot has a mark": ["history: historyOf(stream, snapshot),", ""],
  "that mark covers the overlap": ["yield* assignPages(store, options, name)\n", ""],
  "a page's name has its mark": ["${id}-${mark}`", "${id}`", "markEnd >= endOf(page) && ", ""],
  "only the server says where the head is": [" || !isSet(headers[Header.upToDate])", ""],
  "batches end at cuts": ["if (!mark) return entities.length", "return entities.length"],
  "a waiting reader is checked again": ["if (isLost) return", "if (false) return"],
  "a reset wakes followers": ["|| generationOf(latest) !== generationOf(seen)", ""],
  "only the latest run applies": ["this.owner === run ?", "true ?"],
  "a snapshot gets past what cannot be folded": ["snapshot && isSnapshotPast(", "false && isSnapshotPast("]
}

const folder = mkdtempSync(join(tmpdir(), "simulation-"))
const outfile = join(folder, "seeds.mjs")

const runSeeds = async (count: number, mutation: ReadonlyArray<string> = []) => {
  let places = 0
  await build({
    entryPoints: [join(ROOT, "test/simulation/seeds.ts")],
    outfile,
    bundle: true,
    logLevel: "error",
    format: "esm",
    platform: "node",
    alias: {
      "effect-datareplication/testing": join(ROOT, "src/testing.ts"),
      "effect-datareplication": join(ROOT, "src/index.ts")
    },
    plugins: [{
      name: "mutation",
      setup: ({ onLoad }) =>
        onLoad({ filter: /\.ts$/ }, ({ path }) => {
          let contents = readFileSync(path, "utf8")
          for (let at = 0; at < mutation.length && path.startsWith(join(ROOT, "src")); at += 2) {
            const pieces = contents.split(mutation[at]!)
            places += pieces.length - 1
            contents = pieces.join(mutation[at + 1])
          }
          return { contents, loader: "ts" }
        })
    }]
  })
  if (places !== mutation.length / 2) throw new Error(`the source has ${JSON.stringify(mutation[0])} ${places} times`)
  return spawnSync(process.execPath, [outfile, "0", String(count)], {
    encoding: "utf8",
    stdio: ["ignore", "pipe", "inherit"]
  })
}

const [first = "1000", word = ""] = process.argv.slice(2)
try {
  if (first === "--mutations") {
    for (const [name, mutation] of Object.entries(MUTATIONS).filter(([each]) => new RegExp(word).test(each))) {
      const { status, stdout } = await runSeeds(MOST_SEEDS, mutation)
      console.log(`${status === 2 ? "noticed" : "MISSED "} ${name}: ${stdout.trim().slice(0, 60)}`)
      if (status !== 2) process.exitCode = 1
    }
  } else {
    const { status, stdout } = await runSeeds(Number(first))
    console.log(stdout.trim())
    process.exitCode = status ?? 1
  }
} finally {
  rmSync(folder, { recursive: true })
}
