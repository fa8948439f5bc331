// Until a change of a partitioned capture is routed, its key starts with its tenant's name and a slash. A row that moves
// to another tenant is then a row whose key changes, and settling and comparing need to know nothing of tenants.
// Descriptions of tables keep their keys, and belong to every tenant.
//
// A row whose key no record can have gets a short *stand-in*, with a star before the slash. No tenant's name has one.

import { isDescriptionKey } from "../../wire/tableKeys.js"
import type { Capture } from "./Capture.js"

/** The key under which a capture knows a tenant's record. `tenant` comes from `tenantSegmentOf`. */
export const keyInTenant = (tenant: string, key: string): string => `${tenant}/${key}`

/** The same for the stand-in of a key. */
export const standInKey = (tenant: string, standIn: string): string => `${tenant}*/${standIn}`

/** Whether a partitioned capture's key is a stand-in. */
export const isStandIn = (key: string): boolean => key[key.indexOf("/") - 1] === "*"

/** A record's key in its tenant's stream, and that tenant. A description has none. */
export const splitTenantKey = (key: string): { readonly tenant: string | undefined; readonly key: string } => {
  if (isDescriptionKey(key)) return { tenant: undefined, key }
  const slash = key.indexOf("/")
  return { tenant: key.slice(0, key[slash - 1] === "*" ? slash - 1 : slash), key: key.slice(slash + 1) }
}

/** What a stream calls the record that a capture knows by this key. */
export const keyInStream = ({ partitionBy }: Pick<Capture, "partitionBy">, key: string): string =>
  partitionBy === undefined ? key : splitTenantKey(key).key
