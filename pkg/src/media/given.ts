// Not in the media bundle: it runs at the call, and the caller's objects may change while that bundle loads.

import { bytes } from '../arguments.js'
import type { CaptionData, Captions, StoreMediaOptions } from './types.js'

/** Each as an object of its own, with a copy of its bytes. */
export function takeCaptions(given: StoreMediaOptions['captions']): Captions[] {
  return [given ?? []].flat().map((entry: CaptionData | Captions) => {
    const { data, language, label, encoding } = ('data' in Object(entry) ? entry : { data: entry }) as Captions
    return { data: bytes(data)?.slice() ?? data, language, label, encoding }
  })
}
