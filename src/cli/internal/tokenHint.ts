/** Adds the flag to an `HttpError`'s message, if it is of a 401. The library cannot, since it knows no flags. */
export const withTokenHint = (message: string): string =>
  /: status 401\b/.test(message) ? `${message} (give a valid token with --token or DATAREPLICATION_TOKEN)` : message
