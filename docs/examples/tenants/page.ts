// The page: a login, and then a live list of that user's documents.
/// <reference lib="dom" />
import { FetchHttpClient, HttpClient, HttpClientResponse } from "@effect/platform"
import { Effect, Redacted, Stream } from "effect"
import { Documents, Session } from "./documents.js"

const element = (selector: string) => document.querySelector<HTMLElement>(selector)!

const post = (path: string, urlParams: Record<string, string> = {}) =>
  Effect.flatMap(HttpClient.post(path, { urlParams }), HttpClientResponse.filterStatusOk)

const fetchSession = Effect.flatMap(post("/session"), HttpClientResponse.schemaBodyJson(Session)).pipe(
  Effect.provide(FetchHttpClient.layer)
)

/** The `Authorization` header, with a token that is renewed once half of its time has passed. */
const renewing = (first: Session) => {
  let session = first
  let fetchedAt = Date.now()
  return Effect.gen(function*() {
    if (Date.now() - fetchedAt > session.expiresInSeconds * 500) {
      // Offline, the old token has to do. The replica asks again with its next request.
      const next = yield* Effect.option(fetchSession)
      if (next._tag === "Some") {
        session = next.value
        fetchedAt = Date.now()
      }
    }
    return Redacted.make(`Bearer ${session.token}`)
  })
}

const showDocuments = Effect.gen(function*() {
  const replica = yield* Documents.Replica
  const render = Effect.map(replica.values, (documents) => {
    const lines = documents.toSorted((a, b) => a.id - b.id).map(({ id, title }) => `${id}: ${title}`)
    element("ul").replaceChildren(
      ...lines.map((textContent) => Object.assign(document.createElement("li"), { textContent }))
    )
    element("main").hidden = false
  })
  yield* Stream.runForEach(replica.changes, () => render)
})

/** The list for as long as this user is logged in. Their replica ends with it. */
const liveList = (session: Session) =>
  Effect.provide(
    showDocuments,
    Documents.layerReplica(session.serverUrl, { tenant: session.user, authorization: renewing(session) })
  )

const events = (selector: string, type: string) =>
  Stream.asyncPush<Event>((emit) => {
    const listener = (event: Event) => {
      event.preventDefault()
      emit.single(event)
    }
    return Effect.acquireRelease(
      Effect.sync(() => element(selector).addEventListener(type, listener)),
      () => Effect.sync(() => element(selector).removeEventListener(type, listener))
    )
  })

/** Sends a form's fields to the route of its name, each time that it is submitted. */
const submissions = (name: string) =>
  Stream.mapEffect(events(`#${name}`, "submit"), () => {
    const inputs = Array.from(element(`#${name}`).querySelectorAll("input"))
    return post(`/${name}`, Object.fromEntries(inputs.map((input) => [input.name, input.value])))
  })

const logIn = Effect.gen(function*() {
  element("#login").hidden = false
  yield* Stream.runHead(submissions("login"))
  element("#login").hidden = true
  return yield* fetchSession
})

const oneUser = Effect.gen(function*() {
  const session = yield* Effect.orElse(fetchSession, () => logIn)
  element("h1").textContent = `Documents of ${session.user}`
  const writes = Stream.runDrain(Stream.merge(submissions("add"), submissions("hand-over")))
  const logOut = Effect.zipRight(Stream.runHead(events("#logout", "click")), post("/logout"))
  yield* Effect.raceFirst(Effect.all([liveList(session), writes], { concurrency: 2 }), logOut)
})

const clear = Effect.sync(() => {
  element("main").hidden = true
  element("ul").replaceChildren()
})

oneUser.pipe(
  Effect.ensuring(clear),
  Effect.catchAll((error) => Effect.zipRight(Effect.logError(error), Effect.sleep("1 second"))),
  Effect.forever,
  Effect.provide(FetchHttpClient.layer),
  Effect.runFork
)
