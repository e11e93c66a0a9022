// What a page can find out about a connection that was not made.

import assert from 'node:assert/strict'
import { test } from 'node:test'
import { launch, SDK_PAGE } from '../support/browser.js'
import { closedPort, startGateway, startUntrusted } from '../support/obstacles.js'
import { startJet } from '../support/processes.js'
import { startSite } from '../support/site.js'

test('a Cloud and a Drop in a page say what a probe of the Jet finds', async (t) => {
  const gateway = await startGateway(t, await startJet(t))
  const site = await startSite(t, {
    ...SDK_PAGE,
    '/guarded/ws': (_, response) => response.writeHead(401).end(),
    '/silent/ws': (request, response) => request.headers.upgrade && response.writeHead(500).end(),
  })
  const page = await (await launch(t)).open(site.url)
  const failure = (jet, role = 'Cloud') =>
    page.evaluate(
      ([jet, role]) =>
        (sdk[role].connect ?? sdk[role].start)({ jet }).catch(({ code, message }) => `${code} ${message}`),
      [jet, role],
    )
  const causes = [
    [`${gateway}/plain`, /Upgrade/],
    [`${gateway}/plain`, /Upgrade/, 'Drop'],
    [`${gateway}/401`, /something other than a Jet answers/],
    [`${site.url}/guarded`, /HTTP 401/],
    [`${site.url}/nowhere`, /HTTP 404/],
    [`${site.url}/silent`, /refused or closed/],
    [await startUntrusted(t), /certificate/],
    [await closedPort(), /refused, DNS does not know the host, or the page/],
  ]
  await Promise.all(
    causes.map(async ([jet, cause, role]) =>
      assert.match(await failure(jet, role), RegExp(`^offline .*${cause.source}`)),
    ),
  )

  await page.route('https://secure.test/**', async (route) =>
    route.fulfill({ response: await route.fetch({ url: site.url + new URL(route.request().url()).pathname }) }),
  )
  await page.goto('https://secure.test/')
  assert.match(await failure(`http://plain.test:${site.port}`), /mixed content/)
})
