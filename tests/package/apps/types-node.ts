// Compiled with and without the DOM library.

import { Cloud, configure, type DriveChange, type Entry, generateRoot, type PutOptions } from 'safecloud-wasm'

configure({ wasm: new Uint8Array() })
const cloud = await Cloud.connect({ jet: new URL('https://jet.example'), root: generateRoot() })
export const text: string = await (await cloud.fetch(await cloud.store(new Blob(['text'])))).text()
cloud.addEventListener('statechange', () => cloud.state, { once: true })

const drive = await cloud.drive('notes')
const onChange = ({ detail }: { detail: DriveChange }) => detail.path
drive.addEventListener('change', onChange, { signal: AbortSignal.timeout(1) })
drive.addEventListener('change', { handleEvent: ({ detail }) => detail.entry?.size })
drive.removeEventListener('change', onChange)
// @ts-expect-error A change has no such field.
drive.addEventListener('change', ({ detail }) => detail.seconds)
// @ts-expect-error It is no media element.
cloud.play({}, 'a link')

interface Author {
  name: string
  born?: number
}
interface Note {
  readonly title: string
  authors: readonly Author[]
  replyTo: Note | null
}
declare const note: Note, either: Note | Author | undefined
const options: PutOptions<Note> = { metadata: note }
const entry = await drive.put('a', 'text', { metadata: note })
await drive.put('a', 'text', options)
await drive.put('a', 'text', { metadata: either })
await drive.put('a', 'text', { metadata: { note, pinned: true } })
await drive.put('a', 'text', { metadata: entry.metadata })
export const save = <Given extends Entry['metadata']>(metadata: Given) => drive.put('a', 'text', { metadata })
export const titleOf = ({ metadata }: PutOptions) => metadata?.title
// @ts-expect-error JSON would turn a date into text.
drive.put('a', 'text', { metadata: { ...note, at: new Date() } })
// @ts-expect-error JSON has no bigint.
drive.put('a', 'text', { metadata: { note, size: 1n } })
// @ts-expect-error Metadata is an object.
drive.put('a', 'text', { metadata: [note] })
