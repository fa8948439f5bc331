import { printable, quoted } from "../../internal/safeText.js"
import { MemoryBody } from "../../model/internal/bodyMemory.js"
import { OPEN_ARRAY, OPEN_OBJECT, splitMembers, splitMessages } from "../../wire/jsonScanner.js"
import { stringValue } from "../../wire/mergePatch.js"
import { formatCount } from "../internal/terminal.js"
import { isEntityLine } from "./entityLines.js"
import type { InputChange, InputOptions } from "./publishInput.js"

/** Repeats are looked for among so many keys, which bounds the memory that an endless input takes. */
const MOST_KEYS = 2_000_000
/** So many objects side by side were probably meant as records. */
const MANY = 10

/** The path of the many records inside an object, if it has any. */
const pathOfMany = (json: Uint8Array, depth = 0): ReadonlyArray<string> | undefined => {
  if (json[0] === OPEN_ARRAY) {
    return splitMessages(json, MANY)!.filter((item) => item[0] === OPEN_OBJECT || json.length > 10_000).length >= MANY
      ? []
      : undefined
  }
  const members = splitMembers(json) ?? []
  const [largest] = members.toSorted((a, b) => b.value.length - a.value.length)
  const inner = largest && depth < 3 && largest.value.length > json.length / 2
    ? pathOfMany(largest.value, depth + 1)
    : undefined
  if (inner) return [stringValue(largest!.name), ...inner]
  return members.length >= 10 * MANY
      || (members.length >= MANY && members.every(({ value }) => value[0] === OPEN_OBJECT))
    ? []
    : undefined
}

/** Looks at an input's records for what is allowed, but was probably not meant. */
export class Doubts {
  private readonly keys = new Set<string>()
  private count = 0
  private repeats = 0
  private first: InputChange | undefined
  private firstRepeat: InputChange | undefined

  constructor(private readonly options: InputOptions) {}

  add(changes: ReadonlyArray<InputChange>): void {
    this.first ??= changes[0]
    this.count += changes.length
    if (this.options.areEntities) return
    for (const change of changes) {
      if (change.key === undefined || this.keys.size >= MOST_KEYS || this.keys.size < this.keys.add(change.key).size) {
        continue
      }
      this.repeats++
      this.firstRepeat ??= change
    }
  }

  get warnings(): ReadonlyArray<string> {
    const { count, first, firstRepeat, options, repeats } = this
    const record = !options.areEntities && options.at === undefined && first?.body instanceof MemoryBody
      ? first.body.bytes()
      : undefined
    const many = record?.[0] === OPEN_OBJECT && count === 1 && first?.key === undefined ? pathOfMany(record) : undefined
    return [
      firstRepeat
      && `${formatCount(repeats)} of ${formatCount(count)} records repeat a key, such as ${
        quoted(firstRepeat.key!)
      } on line ${firstRepeat.line}. `
        + `The last of each counts, which leaves ${
          formatCount(count - repeats)
        }. Repeat --key for a key of several fields.`,
      many
      && `the input is one large object, so it is one record. For the many inside it, use --at ${
        printable(many.join(".") || ".")
      }`,
      record && isEntityLine(record)
      && "these look like the lines that feed and snapshot print. To publish the entities that they describe, use --entities."
    ].filter((warning) => typeof warning === "string")
  }
}
