// Notes that are the same on every device, as they are written. `npm run example -- notes` serves it.

import { Cloud, generateRoot } from './sdk/index.js'

// A browser never sends a fragment. An app with accounts would call `rootFromPasskey`.
if (!location.hash) history.replaceState(null, '', `#${generateRoot()}`)
const cloud = await Cloud.connect({ jet: await (await fetch('jet')).text(), root: location.hash.slice(1) })
const drive = await cloud.drive('notes')

const find = (selector) => document.querySelector(selector)
const [title, text, preview] = ['#title', '#text', 'pre'].map(find)
const say = (words) => find('[role=status]').replaceChildren(words)
const attempt = (action) => (event) => Promise.resolve(action(event)).catch((error) => say(error.message))
const make = (tag, textContent, more) => Object.assign(document.createElement(tag), { textContent }, more)
const button = (label, action) => make('button', label, { onclick: attempt(action) })
const read = async (entry) => (await cloud.fetch(entry)).text()
const keepHistory = () => drive.historyDays || drive.setHistory({ days: 30 })
const mayLeave = () => text.value === saved || confirm('Discard what you have not saved?')
/** The entry in the editor, its text as it was saved, and the folder on show: nothing, or a path that ends with `/`. */
let [open, saved, folder] = [undefined, '', '']

function edit(entry, words = '') {
  ;[open, saved, title.value, text.value] = [entry, words, entry?.path ?? folder, words]
  preview.replaceChildren()
  refresh()
}

async function show(path) {
  const entry = await drive.stat(path)
  const words = await read(entry)
  if (mayLeave()) edit(entry, words)
}

function enter(path) {
  if (!open && title.value === folder) title.value = path
  folder = path
  refresh()
}

async function save() {
  const [path, words] = [title.value, text.value]
  if (!path || path.endsWith('/')) return say('Give the note a title')
  await keepHistory()
  try {
    if (open && open.path !== path) open = await drive.move(open.path, path)
    open = await drive.put(path, words, { type: 'text/plain', ifVersion: open?.version ?? null })
    say('Saved')
  } catch (error) {
    if (error.code !== 'conflict' && error.code !== 'not-found') throw error
    // Nobody's words are lost: these become a note of their own.
    open = await drive.put(`${path} (${new Date().toISOString()})`, words, { type: 'text/plain' })
    say('Another note has that title, or it was changed elsewhere, so this is saved beside it')
  }
  ;[saved, title.value] = [words, open.path]
  refresh()
}

async function moveFolder() {
  const to = prompt('Move or rename this folder to', folder.slice(0, -1))?.replace(/\/*$/, '/')
  if (!to || to === '/' || to === folder) return
  await drive.moveFolder(folder, to)
  enter(to)
  say('Moved')
}

async function removeFolder() {
  if (!confirm(`Move every note in ${folder} to the trash?`)) return
  await keepHistory()
  await drive.removeFolder(folder)
  if (open?.path.startsWith(folder) && text.value === saved) edit()
  actions.up()
  say('The folder is in the trash')
}

async function remove() {
  if (!open || !mayLeave()) return
  await keepHistory()
  await drive.remove(open.path, { ifVersion: open.version })
  edit()
  say('The note is in the trash')
}

function row(label, actions) {
  const item = make('li')
  item.append(make('span', label), ...Object.entries(actions).map(([name, action]) => button(name, action)))
  return item
}

const noteButton = ({ path, folder: inner }) =>
  button((inner ?? path).slice(folder.length), () => (inner ? enter(inner) : show(path)))

const versionRow = (entry) =>
  row(`Until ${new Date(entry.ended).toLocaleString()}`, {
    View: async () => preview.replaceChildren((await read(entry)) || '(empty)'),
    Restore: () => drive.restore(entry).then(() => say('Restored')),
  })

const trashRow = (entry) =>
  row(entry.path, {
    Restore: () => drive.restore(entry, { ifVersion: null }).then(() => say('Restored')),
    'Delete for good': async () => {
      if (!confirm(`Delete ${entry.path} for good?`)) return
      await drive.purge(entry.path).finally(refresh)
      say('Deleted for good')
    },
  })

/** Brings the editor up to date, unless that would lose words. `save` then keeps both. */
async function catchUp() {
  const before = open
  const entry = await drive.stat(before.path).catch((error) => error.code !== 'not-found' && Promise.reject(error))
  if (!entry || entry.version === before.version) return
  const words = await read(entry)
  if (open === before && text.value === saved) [open, saved, text.value] = [entry, words, words]
}

async function draw() {
  find('#folder').textContent = folder || 'All notes'
  for (const id of ['#up', '#moveFolder', '#removeFolder']) find(id).hidden = !folder
  if (open) await catchUp()
  find('nav').replaceChildren(...(await Array.fromAsync(drive.list({ prefix: folder, delimiter: '/' }), noteButton)))
  find('#versions').replaceChildren(...(open ? await drive.versions(open.path) : []).map(versionRow))
  find('#trash').replaceChildren(...(await Array.fromAsync(drive.trash(), trashRow)))
}

// Moving a folder changes many paths at once, and one drawing does for them all.
let [drawing, isDue] = [Promise.resolve(), false]
function refresh() {
  if (isDue) return
  isDue = true
  drawing = drawing.then(() => {
    isDue = false
    return attempt(draw)()
  })
}

function follow({ detail: { entry } }) {
  // A move keeps the version, so the editor can go with its note.
  if (entry && entry.version === open?.version) {
    if (title.value === open.path) title.value = entry.path
    open = entry
  }
  refresh()
}

const actions = {
  save,
  remove,
  moveFolder,
  removeFolder,
  fresh: () => mayLeave() && edit(),
  share: async () => open && say(await drive.share(open.path, { expires: { days: 7 } })),
  up: () => enter(folder.replace(/[^/]*\/$/, '')),
}
for (const [id, action] of Object.entries(actions)) document.getElementById(id).onclick = attempt(action)
drive.addEventListener('change', follow)
drive.addEventListener('reset', refresh)
refresh()
