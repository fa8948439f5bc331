import { execFileSync } from "node:child_process"
import { chmodSync, chownSync, mkdtempSync, rmSync, writeFileSync } from "node:fs"
import { tmpdir } from "node:os"
import { join } from "node:path"
import { Cluster, query } from "./postgres.js"

export const PASSWORD = "hunter2"

// `app` needs TLS and a password, `holder` a client certificate, and `postgres` nothing.
const RULES = `host all postgres 127.0.0.1/32 trust
hostssl all app 127.0.0.1/32 scram-sha-256
hostssl all holder 127.0.0.1/32 cert
`

/** A throwaway PostgreSQL whose certificate is signed by `ca.pem`, and names 127.0.0.1 but not localhost. */
export const startTlsCluster = async () => {
  const folder = mkdtempSync(join(tmpdir(), "datareplication-tls-"))
  chmodSync(folder, 0o755)
  const file = (name: string) => join(folder, name)
  const certify = (name: string, ...more: Array<string>) => {
    const key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-nodes", "-keyout", `${name}.key`]
    const certificate = ["-x509", "-days", "2", "-subj", `/CN=${name}`, "-out", `${name}.pem`]
    execFileSync("openssl", ["req", ...key, ...certificate, ...more], { cwd: folder, stdio: "pipe" })
    chmodSync(file(`${name}.pem`), 0o644)
  }
  const signed = ["-CA", "ca.pem", "-CAkey", "ca.key"]
  certify("ca")
  certify("other")
  certify("holder", ...signed)
  certify("server", ...signed, "-addext", "subjectAltName=IP:127.0.0.1,DNS:db.invalid")
  writeFileSync(file("hba.conf"), RULES)
  // Root runs the server as `nobody`, which has to own its key.
  if (process.getuid?.() === 0) chownSync(file("server.key"), 65534, 65534)

  const cluster = await Cluster.create()
  await query(cluster.url, `CREATE ROLE app LOGIN SUPERUSER PASSWORD '${PASSWORD}'; CREATE ROLE holder LOGIN`)
  cluster.stop("fast")
  cluster.configure(
    "ssl = on",
    `ssl_cert_file = '${file("server.pem")}'`,
    `ssl_key_file = '${file("server.key")}'`,
    `ssl_ca_file = '${file("ca.pem")}'`,
    `hba_file = '${file("hba.conf")}'`
  )
  cluster.start()
  const destroy = () => {
    cluster.destroy()
    rmSync(folder, { recursive: true, force: true })
  }
  return { cluster, folder, destroy }
}
