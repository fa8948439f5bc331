import { printable, quoted } from "../../internal/safeText.js"
import { MemoryBody } from "../../model/internal/bodyMemory.js"
import { OPEN_ARRAY, OPEN_OBJECT, splitMembers, splitMessages } from "../../wire/jsonScanner.js"
import { stringValue } from "../../wire/mergePatch.js"
import { formatCount } from "../internal/terminal.js"
import { isEntityLine } from "./entityLines.js"
import type { InputChange, InputOptions } from "./publishInput.js"

// Some input is valid, but probably not what the user meant. It is published all the same, with a warning, if:
//
// - several records have the same key, so that only the last of them counts;
// - the input is one object with many records inside it, which `--at` would find;
// - the records are lines that `feed` or `snapshot` printed, which `--entities` would read.

/** Repeats are looked for among so many keys, which bounds the memory that an endless input takes. */
const MOST_KEYS = 2_000_000
/** So many objects side by side were probably meant as records. */
const MANY_OBJECTS = 10
/** So were the members of an object that has this many, whatever their values are. */
const MANY_MEMBERS = 100
/** In an array of more bytes than this, elements that are not objects count as well. */
const LARGE_ARRAY_BYTES = 10_000
/** How many levels of objects are looked into for records. */
const MAX_DEPTH = 3

const isObject = (json: Uint8Array) => json[0] === OPEN_OBJECT

const hasManyElements = (array: Uint8Array) => {
  const elements = splitMessages(array, MANY_OBJECTS)!
  const records = array.length > LARGE_ARRAY_BYTES ? elements : elements.filter(isObject)
  return records.length >= MANY_OBJECTS
}

/** The path to many records inside a value, if it has any. The search follows the member that is most of the value. */
const pathToRecords = (json: Uint8Array, depth = 0): ReadonlyArray<string> | undefined => {
  if (json[0] === OPEN_ARRAY) return hasManyElements(json) ? [] : undefined
  const members = splitMembers(json) ?? []
  const [largest] = members.toSorted((a, b) => b.value.length - a.value.length)
  if (largest && depth < MAX_DEPTH && largest.value.length > json.length / 2) {
    const inner = pathToRecords(largest.value, depth + 1)
    if (inner) return [stringValue(largest.name), ...inner]
  }
  const hasManyObjects = members.length >= MANY_OBJECTS && members.every(({ value }) => isObject(value))
  return hasManyObjects || members.length >= MANY_MEMBERS ? [] : undefined
}

/** Is shown all of an input's changes, and then gives the warnings about them. */
export class InputWarnings {
  private readonly keys = new Set<string>()
  private count = 0
  private repeats = 0
  private first: InputChange | undefined
  private firstRepeat: InputChange | undefined

  constructor(private readonly options: InputOptions) {}

  /** Takes note of the next changes. */
  add(changes: ReadonlyArray<InputChange>): void {
    this.first ??= changes[0]
    this.count += changes.length
    if (this.options.areEntities) return
    for (const change of changes) {
      const known = this.keys.size
      if (change.key === undefined || known >= MOST_KEYS) continue
      this.keys.add(change.key)
      if (this.keys.size > known) continue
      this.repeats++
      this.firstRepeat ??= change
    }
  }

  /** The warnings about what has been added. */
  get messages(): ReadonlyArray<string> {
    return [this.aboutRepeatedKeys(), this.aboutNestedRecords(), this.aboutEntityLines()]
      .filter((warning) => warning !== undefined)
  }

  private aboutRepeatedKeys(): string | undefined {
    const { count, firstRepeat, repeats } = this
    if (!firstRepeat) return undefined
    return `${formatCount(repeats)} of ${formatCount(count)} records repeat a key, `
      + `such as ${quoted(firstRepeat.key!)} on line ${firstRepeat.line}. `
      + `The last of each counts, which leaves ${formatCount(count - repeats)}. `
      + "Repeat --key for a key of several fields."
  }

  private aboutNestedRecords(): string | undefined {
    const record = this.firstRecord()
    if (!record || !isObject(record) || this.count !== 1 || this.first?.key !== undefined) return undefined
    const path = pathToRecords(record)
    if (!path) return undefined
    const at = printable(path.join(".") || ".")
    return `the input is one large object, so it is one record. For the many inside it, use --at ${at}`
  }

  private aboutEntityLines(): string | undefined {
    const record = this.firstRecord()
    if (!record || !isEntityLine(record)) return undefined
    return "these look like the lines that feed and snapshot print. "
      + "To publish the entities that they describe, use --entities."
  }

  /** The first record's bytes, unless the user has said how to read the input with `--entities` or `--at`. */
  private firstRecord(): Uint8Array | undefined {
    const { first, options } = this
    if (options.areEntities || options.at !== undefined) return undefined
    return first?.body instanceof MemoryBody ? first.body.bytes() : undefined
  }
}
