import * as Effect from "effect/Effect"
import { quoted } from "../../internal/safeText.js"
import { InvalidInput } from "../../model/errors.js"
import { isTenantValue, TENANT_VALUES, tenantStream, type TenantValue } from "../../wire/tenants.js"
import type { CollectionOptions } from "../CollectionTypes.js"

/** A collection as it was declared. */
export interface Declared<A, K extends keyof A, R> extends CollectionOptions<string, A, K, R> {
  readonly bucket?: string | undefined
}

/** The collections in this tenant's stream, or as they are if they have no tenants. */
export const forTenant = <A, K extends keyof A, R>(
  collections: ReadonlyArray<Declared<A, K, R>>,
  tenant: TenantValue | undefined
): Effect.Effect<ReadonlyArray<Declared<A, K, R>>, InvalidInput> =>
  Effect.forEach(collections, (collection) => {
    const { bucket, stream } = collection
    const refuse = (problem: string) => new InvalidInput({ detail: `the collection of ${quoted(stream)} ${problem}` })
    if (bucket === undefined) {
      return tenant === undefined
        ? Effect.succeed(collection)
        : refuse("has no tenants; declare it with Collection.perTenant, or leave out the option `tenant`")
    }
    return isTenantValue(tenant)
      ? Effect.succeed({ ...collection, stream: tenantStream(bucket, tenant) })
      : refuse(`needs the option \`tenant\`: ${TENANT_VALUES}`)
  })
