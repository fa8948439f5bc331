/** A URL's origin, or undefined if it is not a URL. */
export const originOf = (url: string): string | undefined => URL.canParse(url) ? new URL(url).origin : undefined
