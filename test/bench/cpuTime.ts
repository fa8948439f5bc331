// CPU times from Linux's /proc, in seconds.
import { readdirSync, readFileSync } from "node:fs"

const TICKS_PER_SECOND = 100

const statusOf = (pid: number) => {
  const line = readFileSync(`/proc/${pid}/stat`, "utf8")
  // The program's name may hold spaces, so fields are counted from its end.
  const fields = line.slice(line.lastIndexOf(")") + 2).split(" ").map(Number)
  return {
    parent: fields[1]!,
    own: (fields[11]! + fields[12]!) / TICKS_PER_SECOND,
    endedChildren: (fields[13]! + fields[14]!) / TICKS_PER_SECOND
  }
}

export const parentOf = (pid: number): number => statusOf(pid).parent

export const cpuOfProcess = (pid: number): number => statusOf(pid).own

export const cpuOfEndedChildren = (): number => statusOf(process.pid).endedChildren

/** The time of a process and of its children, whether they still run or not. */
export const cpuOfFamily = (pid: number): number => {
  const { endedChildren, own } = statusOf(pid)
  let total = own + endedChildren
  for (const name of readdirSync("/proc").filter((entry) => /^\d+$/.test(entry))) {
    try {
      const other = statusOf(Number(name))
      if (other.parent === pid) total += other.own
    } catch {
      // It has ended since the listing.
    }
  }
  return total
}
