// What `storeMedia` loads when it is first used. It is a bundle of its own, so failures are plain objects.

import type { TrackInput } from '../content.js'
import { captionTracks } from './captions.js'
import { mediaTracks } from './split.js'
import type { StoreMediaOptions } from './types.js'

export async function splitMedia(file: Blob, captions: StoreMediaOptions['captions']): Promise<TrackInput[]> {
  const texts = await captionTracks(captions)
  return [...(await mediaTracks(file)), ...texts]
}
