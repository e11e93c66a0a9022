// How a Cloud tells its origin's Drop, in whichever tab that serves, that it needs their line.

import { DROP_NAME } from './site.js'

const CHANNEL = `${DROP_NAME}.traffic.1`

export interface PageTraffic {
  isReading: boolean
  isStoring: boolean
}

export function announceTraffic(traffic: PageTraffic): void {
  // Without IndexedDB there is no Drop.
  if (!('indexedDB' in globalThis && 'BroadcastChannel' in globalThis)) return
  // One that stayed open would keep the page out of the back/forward cache.
  const channel = new BroadcastChannel(CHANNEL)
  channel.postMessage(traffic)
  channel.close()
}

export function watchTraffic(listener: (traffic: PageTraffic) => void, ending: AbortSignal): void {
  if (ending.aborted) return
  const channel = new BroadcastChannel(CHANNEL)
  channel.onmessage = ({ data }) =>
    listener({ isReading: data?.isReading === true, isStoring: data?.isStoring === true })
  ending.addEventListener('abort', () => channel.close())
}
