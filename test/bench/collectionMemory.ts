// Prints the bytes that a replica of the given server keeps alive, or with no argument those of a plain Map.
import { NodeTransport } from "effect-datareplication/node"
import * as Layer from "effect/Layer"
import * as ManagedRuntime from "effect/ManagedRuntime"
import { setFlagsFromString } from "node:v8"
import { runInNewContext } from "node:vm"
import { decodeIntoMap, Items } from "./collection.js"
import { recordOf } from "./fixtures.js"

setFlagsFromString("--expose-gc")
const collectGarbage: () => void = runInNewContext("gc")
const liveBytes = () => {
  collectGarbage()
  collectGarbage()
  return process.memoryUsage().heapUsed + process.memoryUsage().arrayBuffers
}

const url = process.argv[2]
const before = liveBytes()
const held = url
  ? await ManagedRuntime.make(Layer.provide(Items.layerReplica(url), NodeTransport.layer())).runPromise(
    Items.Replica
  )
  : decodeIntoMap(recordOf)
console.log(liveBytes() - before)
process.exit(held ? 0 : 1)
