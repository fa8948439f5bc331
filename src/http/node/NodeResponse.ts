import * as Cookies from "@effect/platform/Cookies"
import * as Headers from "@effect/platform/Headers"
import { ResponseError } from "@effect/platform/HttpClientError"
import type { HttpClientRequest } from "@effect/platform/HttpClientRequest"
import * as HttpClientResponse from "@effect/platform/HttpClientResponse"
import * as HttpIncomingMessage from "@effect/platform/HttpIncomingMessage"
import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Inspectable from "effect/Inspectable"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import type { IncomingMessage } from "node:http"
import { DIRECT_BODY, type DirectResponse } from "../internal/directTransport.js"
import { nodeBody } from "./nodeBody.js"

/** A response of node:http. This library reads it directly; the platform's ways of reading go through a web response. */
export class NodeResponse extends Inspectable.Class implements HttpClientResponse.HttpClientResponse {
  readonly [HttpIncomingMessage.TypeId]: HttpIncomingMessage.TypeId = HttpIncomingMessage.TypeId
  readonly [HttpClientResponse.TypeId]: HttpClientResponse.TypeId = HttpClientResponse.TypeId
  readonly [DIRECT_BODY]: NonNullable<DirectResponse[typeof DIRECT_BODY]>
  readonly status: number
  readonly headers: Headers.Headers
  readonly remoteAddress: Option.Option<string>
  /** Whether one of the platform's ways of reading has begun. */
  bodyUsed = false
  readonly #body: ReturnType<typeof nodeBody>
  readonly #setCookies: ReadonlyArray<string>
  #web: HttpClientResponse.HttpClientResponse | undefined

  constructor(readonly request: HttpClientRequest, message: IncomingMessage) {
    super()
    this.status = message.statusCode!
    this.remoteAddress = Option.fromNullable(message.socket.remoteAddress)
    this.#setCookies = message.headers["set-cookie"] ?? []
    this.#body = nodeBody(message)
    this.headers = Headers.fromInput(message.headers)
    this[DIRECT_BODY] = { headers: this.headers, body: this.#body }
  }

  get stream(): Stream.Stream<Uint8Array, ResponseError> {
    return Stream.suspend(() => {
      if (this.bodyUsed) {
        const description = "the body has already been read"
        return Stream.fail(new ResponseError({ request: this.request, response: this, reason: "Decode", description }))
      }
      this.bodyUsed = true
      return this.#chunks()
    })
  }

  #chunks(): Stream.Stream<Uint8Array, ResponseError> {
    return this.#body.pull().pipe(
      Effect.mapError(({ cause }) =>
        Option.some(new ResponseError({ request: this.request, response: this, reason: "Decode", cause }))
      ),
      Effect.flatMap((chunks) =>
        chunks.length > 0 ? Effect.succeed(Chunk.unsafeFromArray(chunks)) : Effect.fail(Option.none())
      ),
      Stream.repeatEffectChunkOption,
      Stream.ensuring(Effect.sync(this.#body.release))
    )
  }

  get cookies() {
    return Cookies.fromSetCookie(this.#setCookies)
  }

  get arrayBuffer() {
    return this.#asWeb().arrayBuffer
  }

  get text() {
    return this.#asWeb().text
  }

  get json() {
    return this.#asWeb().json
  }

  get urlParamsBody() {
    return this.#asWeb().urlParamsBody
  }

  get formData() {
    return this.#asWeb().formData
  }

  toJSON(): unknown {
    return { _id: "@effect/platform/HttpClientResponse", status: this.status }
  }

  #asWeb() {
    this.#web ??= HttpClientResponse.fromWeb(
      this.request,
      new Response(Stream.toReadableStream(this.stream), { headers: this.headers })
    )
    return this.#web
  }
}
