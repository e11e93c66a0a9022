// How a track's segments are given to MediaSource.

import { type Bytes, boxesIn, concat } from '../media/boxes.js'

export interface Feed {
  type: string
  /** Chromium takes MP3 only as bare frames, which have no init segment and no times. */
  isBare: boolean
}

export function feedOf(type: string, source: typeof MediaSource): Feed | undefined {
  if (source.isTypeSupported(type)) return { type, isBare: false }
  return type.includes('"mp3"') && source.isTypeSupported('audio/mpeg')
    ? { type: 'audio/mpeg', isBare: true }
    : undefined
}

export function bareFrames(segment: Bytes[]): Bytes {
  return concat([...boxesIn(concat(segment))].flatMap(({ type, body }) => (type === 'mdat' ? [body] : [])))
}
