// What `storeMedia`, and reading a whole recording, load when first used. It is a bundle of its own, so failures are plain objects.

import { Logging, LogLevel } from 'mediabunny'
import { captionTracks } from './captions.js'
import { mediaTracks, type Split } from './split.js'
import type { Captions } from './types.js'

export { readRecording } from './whole/main.js'

// What it would warn of is in `skipped`, or is an error.
Logging.level = LogLevel.Silent

export async function splitMedia(file: Blob, captions: Captions[]): Promise<Split> {
  const texts = await captionTracks(captions)
  const { inputs, skipped } = await mediaTracks(file)
  return { inputs: [...inputs, ...texts], skipped }
}
