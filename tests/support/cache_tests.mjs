// Runs the suite http-cache-tests with its origin on loopback, and prints what it found as JSON.
// The arguments are the folder of node_modules, the origin's port, and the URL of the cache.
import fs from 'node:fs'
import http from 'node:http'

const [modules, port, cache] = process.argv.slice(2)
const suite = `${modules}/http-cache-tests`
const load = async path => (await import(path)).default

const handlers = {}
for (const name of ['config', 'state', 'test']) {
  handlers[name] = await load(`${suite}/server/handle-${name}.mjs`)
}
http.createServer((request, response) => {
  const [, name, ...rest] = new URL(request.url, cache).pathname.split('/')
  name in handlers ? handlers[name](rest, request, response) : response.writeHead(404).end()
}).listen(port, '127.0.0.1')

const groups = await load(`${suite}/tests/index.mjs`)
const fetch = await load(`${modules}/node-fetch/lib/index.js`)
const { runTests, getResults } = await import(`${suite}/client/runner.mjs`)
await runTests(groups, fetch, false, cache, Infinity)

const required = groups.flatMap(group => group.tests)
  .filter(test => (test.kind ?? 'required') === 'required' && !test.browser_only)
  .map(test => test.id)
fs.writeSync(1, `\n${JSON.stringify({ required, results: getResults() })}\n`)
process.exit()
