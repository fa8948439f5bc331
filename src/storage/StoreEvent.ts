/** News from a store. `Unknown` means that anything may have happened, as after a lost connection. */
export type StoreEvent =
  | { readonly _tag: "Changed"; readonly stream: string }
  | { readonly _tag: "Published"; readonly stream: string }
  | { readonly _tag: "Unknown" }
