// The machinery works on a list of collections of one type, and a group has collections of many types, by name. This is
// the boundary between the two. Its casts hold because each name stays with its own collection's codec.
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Stream from "effect/Stream"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import type {
  CollectionGroup,
  GroupPublisher,
  GroupPublisherOptions,
  GroupReplica,
  GroupServices,
  Members,
  SchemaContext,
  Seeds,
  Writes
} from "../CollectionGroupTypes.js"
import type { CollectionPublisher, CollectionReplica } from "../CollectionTypes.js"
import { makePublishers, type Seed } from "./collectionPublisher.js"
import type { Replicas } from "./collectionReplica.js"
import { checkGroup } from "./sharedStream.js"
import type { Declared } from "./tenantChoice.js"

/** A record of any of a group's collections. */
export type Fields = Readonly<Record<string, unknown>>

interface Listed<R> extends Declared<Fields, string, R> {
  readonly Publisher: Context.Tag<unknown, CollectionPublisher<Fields, string>>
  readonly Replica: Context.Tag<unknown, CollectionReplica<Fields, string>>
}

const listOf = <M extends Members>(collections: M) =>
  Object.values(collections) as unknown as ReadonlyArray<Listed<SchemaContext<M>>>

/** A group's collections as a list. It fails unless they are different tables of one stream. */
export const checkedList = <M extends Members>(collections: M) =>
  Effect.as(checkGroup(listOf(collections)), listOf(collections))

/** What is given for each collection, in their order. It refuses a name that the group does not have. */
export const inOrderOf = <T>(
  collections: Members,
  given: Readonly<Partial<Record<string, T>>>
): Effect.Effect<ReadonlyArray<T | undefined>, InvalidInput> => {
  const unknown = Object.keys(given).find((name) => !Object.hasOwn(collections, name))
  if (unknown !== undefined) return new InvalidInput({ detail: `the group has no collection ${quoted(unknown)}` })
  return Effect.succeed(Object.keys(collections).map((name) => Object.hasOwn(given, name) ? given[name] : undefined))
}

const contextOf = <I>(services: ReadonlyArray<readonly [{ readonly key: string }, unknown]>) =>
  Context.unsafeMake<I>(new Map(services.map(([tag, service]) => [tag.key, service])))

/** A group's publisher, and each collection's. */
export const groupPublishers = Effect.fnUntraced(function*<M extends Members, E, R>(
  { collections, Publisher }: Pick<CollectionGroup<M>, "collections" | "Publisher">,
  { seed, ...limits }: GroupPublisherOptions<Seeds<M, unknown, unknown>>
) {
  const list = yield* checkedList(collections)
  const seeds = seed && (yield* inOrderOf(collections, seed as Record<string, Seed<Fields, E, R>>))
  const { each, write } = yield* makePublishers(list, limits, seeds)
  const together: GroupPublisher<M> = {
    write: (writes) => Effect.flatMap(inOrderOf(collections, writes as Record<string, Writes<Fields, string>>), write)
  }
  return contextOf<GroupServices<"Publisher", M>>([
    [Publisher, together],
    ...list.map((collection, place) => [collection.Publisher, each[place]] as const)
  ])
})

/** A group's replica, and each collection's. */
export const groupReplicas = <M extends Members>(
  { collections, Replica }: Pick<CollectionGroup<M>, "collections" | "Replica">,
  { atOneInstant, awaitFresh, changes, each, status }: Replicas<Fields, string>
): Context.Context<GroupServices<"Replica", M>> => {
  const names = Object.keys(collections)
  const byName = <T>(items: ReadonlyArray<T>) => Object.fromEntries(names.map((name, place) => [name, items[place]]))
  const readers: unknown = byName(each.map(({ get, values }) => ({ get, values })))
  const together: GroupReplica<M> = {
    read: (reads) => atOneInstant(Effect.suspend(() => reads(readers as Parameters<typeof reads>[0]))),
    changes: Stream.map(changes, byName) as GroupReplica<M>["changes"],
    status,
    awaitFresh
  }
  return contextOf([
    [Replica, together],
    ...listOf(collections).map((collection, place) => [collection.Replica, each[place]] as const)
  ])
}
