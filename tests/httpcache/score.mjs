// Scores one run of the suite and checks it against the list of passing tests.
//
//   node score.mjs SUITE_DIR RESULTS_JSON PASS_LIST [--update]
//
// As on the suite's own results page, a test passes only if those it depends on do.
// Browser-only and Surrogate-Control tests are not counted.
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'

const [suiteDir, resultsFile, passList, option] = process.argv.slice(2)
const { default: groups } = await import(pathToFileURL(join(suiteDir, 'tests/index.mjs')))
const results = JSON.parse(readFileSync(resultsFile, 'utf8'))
const tests = new Map(groups.flatMap(g => g.tests).filter(t => !t.browser_only).map(t => [t.id, t]))

// failure returns why a test did not pass, or undefined.
function failure (id) {
  const broken = tests.get(id)?.depends_on?.find(failure)
  if (broken) return `depends on ${broken}`
  if (results[id] !== true) return results[id]?.[1] ?? 'did not run'
}

const scores = []
for (const kind of ['required', 'optimal']) {
  const ids = [...tests.values()].filter(t => (t.kind ?? 'required') === kind).map(t => t.id)
  const failed = ids.filter(failure)
  for (const id of failed) console.log(`  fails (${kind}) ${id}: ${failure(id)}`)
  scores.push(`${ids.length - failed.length} of ${ids.length} ${kind}`)
}
console.log(`http-cache-tests: ${scores.join(', ')}`)

const passing = [...tests.keys()].filter(id => !failure(id)).sort()
if (option === '--update') writeFileSync(passList, passing.join('\n') + '\n')

const expected = readFileSync(passList, 'utf8').split(/\r?\n/).filter(Boolean)
for (const id of passing.filter(id => !expected.includes(id))) {
  console.log(`newly passing: ${id} (run.sh --update records it)`)
}
for (const id of expected.filter(failure)) {
  console.error(`STOPPED PASSING: ${id}: ${failure(id)}`)
  process.exitCode = 1
}
