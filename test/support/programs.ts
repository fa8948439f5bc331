import { existsSync } from "node:fs"
import { delimiter, join } from "node:path"

/** Where a program is installed. Daemons lie in /usr/sbin, which is often not on an ordinary user's PATH. */
export const findProgram = (name: string): string | undefined => {
  const folders = [...(process.env["PATH"] ?? "").split(delimiter), "/usr/sbin"]
  return folders.filter((folder) => folder !== "").map((folder) => join(folder, name)).find(existsSync)
}

/** The browser that `CHROMIUM` names, or else the installed one. */
export const findChromium = (): string | undefined => {
  const named = process.env["CHROMIUM"]
  if (!named) return findProgram("chromium")
  return existsSync(named) ? named : undefined
}
