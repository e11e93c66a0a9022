// Reading and WebCrypto can both resolve at once, so a store could run for seconds in one task and freeze its page.

/** The milliseconds of reading after which other tasks get a turn. Sealing what was read takes several times as long. */
const SLICE = 2

let sliceEnd = 0
let pause: Promise<void> | undefined

/** Waits for the next task if the slice is used up. A message does it, since a hidden tab throttles timers. */
export function giveWay(): Promise<void> | undefined {
  if (performance.now() < sliceEnd) return undefined
  pause ??= new Promise((resolve) => {
    const { port1, port2 } = new MessageChannel()
    port1.onmessage = () => {
      port1.close()
      pause = undefined
      sliceEnd = performance.now() + SLICE
      resolve()
    }
    port2.postMessage(undefined)
  })
  return pause
}
