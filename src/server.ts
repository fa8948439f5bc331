export { jwtAuthorize, type JwtOptions } from "./server/jwtAuthorize.js"
export { ReplicationServer } from "./server/ReplicationServer.js"
export type { Access, ServerOptions } from "./server/ServerOptions.js"
