/** FNV-1a with a seed, so that no set of keys always lands in one partition. */
export const hashOfKey = (key: string, seed: number): number => {
  let value = seed
  for (let index = 0; index < key.length; index++) value = Math.imul(value ^ key.charCodeAt(index), 0x01000193)
  return (value ^ (value >>> 15)) >>> 0
}
