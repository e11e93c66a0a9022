// Videos made by ffmpeg for one test.

import { execFileSync } from 'node:child_process'
import { join } from 'node:path'
import { temporaryFolder } from './util.js'

/** Runs ffmpeg with these arguments, and returns the path of what it made. */
export function ffmpeg(t, name, args) {
  const path = join(temporaryFolder(t), name)
  execFileSync('ffmpeg', ['-nostdin', '-loglevel', 'error', ...args.flatMap((part) => part.split(' ')), path])
  return path
}
