// What to add to a command that has failed. The library cannot say, since it knows no flags and no runtime.

/** OpenSSL's words for a chain that ends in no known authority. */
const UNTRUSTED =
  /: (self.signed certificate( in certificate chain)?|unable to (verify the first|get (local )?issuer) certificate)/

/** Adds the remedy to an `HttpError`'s message, if it is of a 401 or of a certificate that is not trusted. */
export const withHint = (message: string): string => {
  if (/: status 401\b/.test(message)) return `${message} (give a valid token with --token or DATAREPLICATION_TOKEN)`
  // With a status, the words are the server's and are about a connection of its own.
  if (UNTRUSTED.test(message) && !/: status \d/.test(message)) {
    return `${message} (to trust it, set NODE_EXTRA_CA_CERTS to the PEM file of the certificate that signed it)`
  }
  return message
}
