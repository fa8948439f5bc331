import { isTenantValue, TENANT_VALUES, tenantStream as nameOf } from "../wire/tenants.js"
import { invalidInput } from "./internal/plainErrors.js"

/**
 * The name of a tenant's stream in a bucket, for `streamUrl` and for a token's `streams` claim. It escapes a value such
 * as `a*`, which would otherwise grant other tenants' streams.
 */
export const tenantStream = (bucket: string, tenant: string | number | bigint | boolean): string => {
  if (!isTenantValue(tenant)) throw invalidInput(`a tenant must be ${TENANT_VALUES}`)
  return nameOf(bucket, tenant)
}
