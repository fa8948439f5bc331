export { layerInProcess } from "./testing/inProcess.js"
export { repositoryContract } from "./testing/repositoryContract.js"
export type { ContractCase } from "./testing/repositoryContract.js"
