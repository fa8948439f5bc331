import * as Chunk from "effect/Chunk"
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import * as Stream from "effect/Stream"
import { copyBytes, totalLength } from "../../internal/bytes.js"

const inflate = <E, E2>(packed: Stream.Stream<Uint8Array, E>, onDamage: (cause: unknown) => E2) =>
  Stream.unwrapScoped(Effect.gen(function*() {
    const { readable, writable } = new DecompressionStream("gzip")
    const writer = writable.getWriter()
    let sourceFailure: Option.Option<E> = Option.none()
    // Each write is awaited, because piping into Node's DecompressionStream has no back-pressure.
    yield* packed.pipe(
      Stream.tapError((error) => Effect.sync(() => sourceFailure = Option.some(error))),
      Stream.runForEach((bytes) => Effect.tryPromise(() => writer.write(bytes))),
      Effect.zipRight(Effect.tryPromise(() => writer.close())),
      Effect.catchAll(() => Effect.ignore(Effect.tryPromise(() => writer.abort()))),
      Effect.interruptible,
      Effect.forkScoped
    )
    const reader = yield* Effect.acquireRelease(
      Effect.sync(() => readable.getReader()),
      (opened) => Effect.ignore(Effect.tryPromise(() => opened.cancel()))
    )
    return Stream.repeatEffectOption(
      Effect.tryPromise({
        try: (): Promise<{ readonly value?: Uint8Array | undefined }> => reader.read(),
        catch: (cause) => Option.some(Option.getOrElse(sourceFailure, () => onDamage(cause)))
      }).pipe(Effect.flatMap(({ value }) => value ? Effect.succeed(value) : Effect.fail(Option.none())))
    )
  }))

/**
 * Unpacks a response that is labelled gzip, unless the `HttpClient` has done so: fetch does and keeps the label,
 * node:http and undici do not. The first two bytes tell.
 */
export const gunzip = <E, E2>(
  body: Stream.Stream<Uint8Array, E>,
  onDamage: (cause: unknown) => E2
): Stream.Stream<Uint8Array, E | E2> =>
  Stream.unwrapScoped(Effect.gen(function*() {
    const pull = yield* Stream.toPull(body)
    const head: Array<Uint8Array> = []
    while (totalLength(head) < 2) {
      const next = yield* Effect.catchAll(
        Effect.asSome(pull),
        Option.match({ onNone: () => Effect.succeedNone, onSome: Effect.fail })
      )
      if (Option.isNone(next)) return Stream.fromIterable(head)
      head.push(...Chunk.toReadonlyArray(next.value))
    }
    const whole = Stream.concat(Stream.fromIterable(head), Stream.repeatEffectChunkOption(pull))
    const [first, second] = copyBytes(head.map((bytes) => bytes.subarray(0, 2)))
    return first === 0x1f && second === 0x8b ? inflate(whole, onDamage) : whole
  }))
