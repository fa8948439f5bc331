export { NodeTransport } from "./http/NodeTransport.js"
