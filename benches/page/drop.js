import { Drop } from 'safecloud-wasm'

export { bareDrop, indexedDbAlone } from './ceilings.js'

let drop

export async function startDrop(jet) {
  drop = await Drop.start({ jet, quota: '2GB' })
}

export async function eraseDrop() {
  await drop.stop({ erase: true })
}

/** Each origin is a Drop of its own, in a frame and a worker of its own. */
export function openFrames(urls) {
  for (const src of urls) document.body.append(Object.assign(document.createElement('iframe'), { src }))
}
