// What `storeMedia`, and reading a whole recording, load when first used. It is a bundle of its own, so failures are plain objects.

import { captionTracks } from './captions.js'
import { mediaTracks, type Split } from './split.js'
import type { StoreMediaOptions } from './types.js'

export { readRecording } from './whole/main.js'

export async function splitMedia(file: Blob, captions: StoreMediaOptions['captions']): Promise<Split> {
  const texts = await captionTracks(captions)
  const { inputs, skipped } = await mediaTracks(file)
  return { inputs: [...inputs, ...texts], skipped }
}
