import * as Data from "effect/Data"
import type * as Stream from "effect/Stream"
import type {
  BodyError,
  FoldError,
  InvalidInput,
  LimitExceeded,
  RepositoryError,
  StreamError
} from "../../model/errors.js"

/** Response headers; undefined ones are left out. */
export type AnswerHeaders = Readonly<Record<string, string | undefined>>

/** A response, before the headers that all responses share are added. */
export interface Answer {
  readonly status: number
  readonly headers?: AnswerHeaders
  readonly links?: ReadonlyArray<string>
  readonly body?: Uint8Array | Stream.Stream<Uint8Array, StreamError | RepositoryError> | undefined
}

/** A request that is turned down for a reason of HTTP's own. */
export class Refusal extends Data.TaggedError("Refusal")<{
  readonly status: number
  readonly detail: string
  readonly headers?: AnswerHeaders
}> {}

/** A 400. */
export const badRequest = (detail: string): Refusal => new Refusal({ status: 400, detail })

/** Every way in which a request can fail. */
export type Failure = Refusal | StreamError | RepositoryError | LimitExceeded | InvalidInput | BodyError | FoldError

/** A Durable Streams flag, which is absent when false. */
export const flag = (isSet: boolean): "true" | undefined => isSet ? "true" : undefined
