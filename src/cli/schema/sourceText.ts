import { escapeControls } from "../../internal/safeText.js"

// Names and labels come from someone's database. They enter the source only through these functions.

/** A string literal on one line, which is also safe in a `//` comment and on a terminal. */
export const literal = (text: string): string => escapeControls(JSON.stringify(text))

/** A property's name in an object literal. Unless it is computed, `__proto__` would set the object's prototype. */
export const propertyName = (name: string): string => {
  if (name === "__proto__") return `[${literal(name)}]`
  return /^[a-z_$][\w$]*$/i.test(name) ? name : literal(name)
}

const capitalized = (word: string) => word.charAt(0).toUpperCase() + word.slice(1)

/** Makes a function that gives each name a stem for identifiers, such as `OrderLines`, and never the same one twice. */
export const makeStems = (): (name: string) => string => {
  const taken = new Set<string>()
  return (name) => {
    const words = name.normalize("NFKD").replace(/\p{M}/gu, "").match(/[a-z\d]+/gi) ?? ["unnamed"]
    const wanted = words.map(capitalized).join("").replace(/^\d/, "_$&")
    let stem = wanted
    for (let number = 2; taken.has(stem); number++) stem = `${wanted}_${number}`
    taken.add(stem)
    return stem
  }
}
