import {
  Cloud,
  Drop,
  type DropTag,
  type ErrorCode,
  generateRoot,
  type LockedStretch,
  SafecloudError,
  verifyGrant,
} from 'safecloud-wasm'

const cloud = await Cloud.connect({ jet: 'https://jet.example', root: generateRoot() })
const file = await cloud.store({ tracks: { a: 'text', b: new Uint8Array(1), c: new Blob([]).stream() } })
const grant: string = await cloud.grant(file, { scopes: [{ track: 'a', chunks: [0, 1] }], expires: new Date() })
export const uses: [File, Date | undefined, number, ErrorCode, DropTag['state']] = [
  await cloud.fetch(grant, { onProgress: ({ loaded }) => loaded.toFixed() }),
  (await verifyGrant(grant)).expires,
  (await cloud.reshare(grant, await Drop.start({ jet: 'https://jet.example', quota: '1GB' }))).bytes,
  new SafecloudError('quota', 'full').code,
  'asking',
]

// @ts-expect-error A range has two ends.
cloud.grant(file, { scopes: [{ chunks: [1] }] })
// @ts-expect-error A Cloud comes from `connect`.
new Cloud()

const player = await cloud.play(document.createElement('video'), grant)
const onLocked = (event: CustomEvent<LockedStretch>) => event.detail.seconds
player.addEventListener('locked', onLocked)
player.removeEventListener('locked', onLocked)
player.removeEventListener('error', ({ detail }) => detail.code)
// @ts-expect-error That is another event's listener.
player.removeEventListener('error', onLocked)
// @ts-expect-error It is no media element.
cloud.play(document.body, grant)

export const tag: DropTag | undefined = window.safecloudDrop
await Cloud.connect({ jet: 'https://jet.example', drop: window.safecloudDrop })
addEventListener('safecloud:drop', ({ detail }) => detail.stop({ erase: true }))
// @ts-expect-error The tag may not have run yet.
window.safecloudDrop.ask()
