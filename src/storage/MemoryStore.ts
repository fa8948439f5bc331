import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Option from "effect/Option"
import type { PageId, SnapshotId, StreamId } from "../model/ids.js"
import { effect3Only } from "../model/internal/effect4.js"
import { makeMemoryEntities } from "./internal/memoryEntities.js"
import { type Repositories, storeContext } from "./internal/storeServices.js"
import type { Store } from "./Store.js"
import { StoreCoordinator } from "./StoreCoordinator.js"
import type { PageRecord, SnapshotRecord, StreamRecord, WriterRecord } from "./storedRecords.js"

/** A map of maps that drops an inner map with its last entry. */
class Table<Outer, Inner, Value> {
  private readonly groups = new Map<Outer, Map<Inner, Value>>()

  get(outer: Outer, inner: Inner) {
    return lookup(() => this.groups.get(outer)?.get(inner))
  }

  values(outer: Outer): Array<Value> {
    return [...this.groups.get(outer)?.values() ?? []]
  }

  set(outer: Outer, inner: Inner, value: Value): void {
    this.groups.set(outer, (this.groups.get(outer) ?? new Map<Inner, Value>()).set(inner, value))
  }

  delete(outer: Outer, inner?: Inner): void {
    const group = this.groups.get(outer)
    if (inner !== undefined) group?.delete(inner)
    if (inner === undefined || group?.size === 0) this.groups.delete(outer)
  }
}

const lookup = <A>(find: () => A | undefined) => Effect.sync(() => Option.fromNullable(find()))

const makePages = (): Repositories["pages"] => {
  const pages = new Table<StreamId, PageId, PageRecord>()
  const marks = new Table<StreamId, number, string>()
  const inOrder = (stream: StreamId) => pages.values(stream).toSorted((a, b) => a.id - b.id)
  return {
    get: (stream, page) => pages.get(stream, page),
    findByOffset: (stream, offset) => lookup(() => inOrder(stream).findLast((page) => page.firstOffset <= offset)),
    findByTime: (stream, time) => lookup(() => inOrder(stream).find((page) => page.lastModified >= time)),
    save: (stream, saved) => Effect.sync(() => saved.forEach((page) => pages.set(stream, page.id, page))),
    remove: (stream, page) => Effect.sync(() => pages.delete(stream, page)),
    saveMark: (stream, offset, mark) => Effect.sync(() => marks.set(stream, offset, mark)),
    getMark: (stream, offset) => marks.get(stream, offset),
    removeMarks: (stream, first, last) =>
      Effect.sync(() => {
        for (let offset = first; offset <= last; offset++) marks.delete(stream, offset)
      })
  }
}

const makeStreams = (): Repositories["streams"] => {
  const byId = new Map<StreamId, StreamRecord>()
  const byName = new Map<string, StreamRecord>()
  const writers = new Table<StreamId, string, WriterRecord>()
  const forget = (id: StreamId) => {
    const old = byId.get(id)
    if (old && !old.deleted) byName.delete(old.name)
    byId.delete(id)
  }
  return {
    get: (name) => lookup(() => byName.get(name)),
    getById: (id) => lookup(() => byId.get(id)),
    list: (after, limit) =>
      Effect.sync(() =>
        [...byId.values()].filter(({ id }) => id > after).toSorted((a, b) => a.id - b.id).slice(0, limit)
      ),
    listDue: (now, limit) =>
      Effect.sync(() => [...byId.values()].filter(({ sweepAt = Infinity }) => sweepAt <= now).slice(0, limit)),
    save: (stream) =>
      Effect.sync(() => {
        forget(stream.id)
        byId.set(stream.id, stream)
        if (!stream.deleted) byName.set(stream.name, stream)
      }),
    remove: (id) =>
      Effect.sync(() => {
        writers.delete(id)
        forget(id)
      }),
    getWriter: (stream, id) => writers.get(stream, id),
    saveWriter: (stream, writer) => Effect.sync(() => writers.set(stream, writer.id, writer)),
    removeWriter: (stream, id) => Effect.sync(() => writers.delete(stream, id))
  }
}

const makeSnapshots = (): Repositories["snapshots"] => {
  const byId = new Map<SnapshotId, SnapshotRecord>()
  const parts = new Table<SnapshotId, number, Uint8Array>()
  const where = (test: (snapshot: SnapshotRecord) => boolean, limit = Infinity) =>
    Effect.sync(() => [...byId.values()].filter(test).slice(0, limit))
  return {
    list: (stream) => where((snapshot) => snapshot.stream === stream),
    listDue: (now, limit) => where(({ expiresAt = Infinity }) => expiresAt <= now, limit),
    save: (snapshot) => Effect.sync(() => {
      byId.set(snapshot.id, snapshot)
    }),
    remove: (id) =>
      Effect.sync(() => {
        parts.delete(id)
        byId.delete(id)
      }),
    getPart: (id, part) => parts.get(id, part),
    savePart: (id, part, bytes) => Effect.sync(() => parts.set(id, part, bytes))
  }
}

const layer: Layer.Layer<Store> = Layer.effectContext(Effect.map(StoreCoordinator, (coordinator) =>
  storeContext({
    ...makeMemoryEntities(),
    pages: makePages(),
    streams: makeStreams(),
    snapshots: makeSnapshots(),
    coordinator
  }))).pipe(Layer.provide(Layer.fresh(StoreCoordinator.layerLocal)), effect3Only)

/** A store that lasts as long as its layer. */
export const MemoryStore = {
  /** An empty store. */
  layer
}
