// What the set-up script finds missing.

import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { putFirstOnPath } from '../../scripts/lib/shell.js'
import { isDebian, missingPackages } from '../../scripts/lib/system.js'
import { temporaryFolder } from '../support/util.js'

test("WebKit's driver does not vouch for GStreamer's plugins", { skip: !isDebian && 'it needs dpkg' }, (t) => {
  assert.deepEqual(missingPackages(['webkit']), [])
  const folder = temporaryFolder(t)
  const script = `#!/bin/sh\n[ "$2" != gstreamer1.0-libav ] && exec /usr/bin/dpkg-query "$@"\n`
  writeFileSync(join(folder, 'dpkg-query'), script, { mode: 0o755 })
  putFirstOnPath(folder)
  assert.deepEqual(missingPackages(['webkit']), ['gstreamer1.0-libav'])
})
