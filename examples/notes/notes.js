// Notes that are the same on every device, as they are written. `npm run example -- notes` serves it.

import { Cloud, generateRoot } from './sdk/index.js'

// A browser never sends a fragment. An app with accounts would call `rootFromPasskey`.
if (!location.hash) history.replaceState(null, '', `#${generateRoot()}`)
const cloud = await Cloud.connect({ jet: await (await fetch('jet')).text(), root: location.hash.slice(1) })
const drive = await cloud.drive('notes')

const [title, text, status, nav] = ['#title', '#text', '[role=status]', 'nav'].map((it) => document.querySelector(it))
const say = (words) => status.replaceChildren(words)
const attempt = (action) => (event) => Promise.resolve(action(event)).catch((error) => say(error.message))
const paths = new Set()
/** The entry in the editor, and its text as it was saved. */
let [open, saved] = [undefined, '']

function edit(entry, words = '') {
  ;[open, saved, title.value, text.value] = [entry, words, entry?.path ?? '', words]
}

async function show(path) {
  const entry = await drive.stat(path)
  edit(entry, await (await cloud.fetch(entry)).text())
}

function list(path, isThere) {
  if (isThere) paths.add(path)
  else paths.delete(path)
  const button = (path) =>
    Object.assign(document.createElement('button'), { textContent: path, onclick: attempt(() => show(path)) })
  nav.replaceChildren(...[...paths].sort().map(button))
}

async function save() {
  const words = text.value
  try {
    if (open && open.path !== title.value) open = await drive.move(open.path, title.value)
    open = await drive.put(title.value, words, { type: 'text/plain', ifVersion: open?.version ?? null })
    say('Saved')
  } catch (error) {
    if (error.code !== 'conflict') throw error
    // Nobody's words are lost: these become a note of their own.
    open = await drive.put(`${title.value} (${new Date().toISOString()})`, words, { type: 'text/plain' })
    say('Another note has that title, or it was changed elsewhere, so this is saved beside it')
  }
  ;[saved, title.value] = [words, open.path]
}

async function follow({ detail: { path, entry } }) {
  list(path, entry)
  if (entry && path === open?.path && entry.version !== open.version && text.value === saved) await show(path)
}

const actions = {
  save,
  fresh: () => edit(),
  share: async () => open && say(await drive.share(open.path, { expires: { days: 7 } })),
  remove: () => open && drive.remove(open.path, { ifVersion: open.version }).then(() => edit()),
}
for (const [id, action] of Object.entries(actions)) document.getElementById(id).onclick = attempt(action)
drive.addEventListener('change', attempt(follow))
drive.addEventListener('reset', () => location.reload())
for await (const { path } of drive.list()) list(path, true)
