// `serve FOLDER` runs express-pouchdb. `load URL FILE COUNT` fills a database, and `replicate URL FOLDER` copies it.
const PouchDB = require("pouchdb")
const [command, ...args] = process.argv.slice(2)

const commands = {
  serve: (folder) => {
    const app = require("express-pouchdb")(PouchDB.defaults({ prefix: `${folder}/` }), { mode: "minimumForPouchDB" })
    const server = app.listen(
      0,
      "127.0.0.1",
      () => console.log(`listening on http://127.0.0.1:${server.address().port}`)
    )
  },
  load: async (url, file, count) => {
    const records = require("node:fs").readFileSync(file, "utf8").split("\n", Number(count)).map((line) =>
      JSON.parse(line)
    )
    for (const database = new PouchDB(url); records.length > 0;) {
      await database.bulkDocs(records.splice(0, 5000).map((record) => ({ ...record, _id: String(record.id) })))
    }
  },
  replicate: async (url, folder) =>
    console.log((await PouchDB.replicate(url, `${folder}/copy`, { batch_size: 1000 })).docs_written)
}
commands[command](...args)
