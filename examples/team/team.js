// Spaces that a team shares. `npm run example -- team` serves it.

import { signIn } from './account.js'
import { rootFromPasskey } from './sdk/index.js'

const find = (selector) => document.querySelector(selector)
const say = (words) => find('[role=status]').replaceChildren(words ?? '')
const make = (tag, textContent, more) => Object.assign(document.createElement(tag), { textContent }, more)
/** An action resolves with what there is to say. */
const attempt = (action) => async (event) => {
  event?.preventDefault()
  say(await Promise.resolve(action(event)).catch((error) => error.message))
}
const button = (label, action) => make('button', label, { type: 'button', onclick: attempt(action) })

function row(title, note, actions) {
  const [item, label] = [make('li'), make('span')]
  label.append(make('bdi', title), make('small', note))
  item.append(label, ...Object.entries(actions).flatMap(([name, action]) => (action ? button(name, action) : [])))
  return item
}

/** Who is signed in, the space on show, and what ends its listeners. */
let [account, space, shown] = [undefined, undefined, new AbortController()]

async function enter({ submitter: { value } }) {
  const [name, password] = [find('#name').value.trim(), find('#password').value]
  if (value !== 'passkey' && password.length < 10) return 'A password has at least 10 characters'
  say('Signing in…')
  account = await signIn(name, value === 'passkey' ? { key: await rootFromPasskey() } : { password }, value === 'new')
  find('#password').value = ''
  ;[find('#sign-in').hidden, find('main').hidden, find('#who').textContent] = [true, false, name]
  await listSpaces()
  return joinByAddress()
}

async function joinByAddress() {
  if (!account || !location.hash) return
  const link = location.href
  history.replaceState(null, '', location.pathname)
  await open(await account.cloud.join(link, { name: account.name }))
  return `You are in ${space.name}`
}

async function listSpaces() {
  const opener = (info) => button(info.name, async () => open(await account.cloud.openDrive(info)))
  find('nav').replaceChildren(...(await account.cloud.drives()).map(opener))
}

async function makeSpace() {
  const drive = await account.cloud.createDrive({ name: find('#space-name').value, memberName: account.name })
  await drive.setHistory({ days: 30 })
  find('#space-name').value = ''
  await open(drive)
}

async function open(drive) {
  shown.abort()
  ;[space, shown] = [drive, new AbortController()]
  const { signal } = shown
  for (const type of ['change', 'reset', 'members']) drive.addEventListener(type, refresh, { signal })
  drive.addEventListener('revoked', close, { signal })
  await Promise.all([refresh(), listSpaces()])
}

function close() {
  say(`You are no longer in ${space.name}`)
  ;[space, find('#space').hidden] = [undefined, true]
  listSpaces().catch((error) => say(error.message))
}

// Many changes at once need one drawing.
let [drawing, isDue] = [Promise.resolve(), false]
function refresh() {
  if (!isDue)
    drawing = drawing.then(async () => {
      isDue = false
      if (space) await draw(space).catch((error) => error.code === 'revoked' || say(error.message))
    })
  isDue = true
  return drawing
}

async function download(entry) {
  const href = URL.createObjectURL(await account.cloud.fetch(entry))
  make('a', '', { href, download: entry.path }).click()
  setTimeout(() => URL.revokeObjectURL(href), 60_000)
}

async function draw(drive) {
  const [members, invitations, entries] = await Promise.all([
    drive.members(),
    drive.invitations(),
    Array.fromAsync(drive.list()),
  ])
  if (drive !== space) return
  const [canWrite, isAdmin] = [drive.role !== 'read', drive.role === 'admin']
  const nameOf = (author) => members.find(({ id }) => id === author)?.name ?? 'a former member'
  const credit = ({ author, lastModified }) => `${nameOf(author)}, ${new Date(lastModified).toLocaleString()}`
  const versionRow = (entry) => row(entry.path, `Earlier, by ${credit(entry)}`, { Download: () => download(entry) })
  const showHistory = async ({ path }) => {
    const versions = await drive.versions(path)
    find('#history').replaceChildren(...versions.map(versionRow))
    if (versions.length === 0) return `${path} has no earlier version`
  }
  const fileRow = (entry) =>
    row(entry.path, `By ${credit(entry)}`, {
      Download: () => download(entry),
      History: () => showHistory(entry),
      Delete: canWrite && (() => drive.remove(entry.path, { ifVersion: entry.version })),
    })
  const memberRow = (member) => {
    const canChange = isAdmin && member.id !== drive.member
    const setter = (role) => canChange && member.role !== role && (() => drive.setRole(member, role))
    return row(member.name, member.role, {
      'Make reader': setter('read'),
      'Make writer': setter('write'),
      'Make admin': setter('admin'),
      Remove: canChange && (() => (confirm(`Remove ${member.name}?`) ? drive.removeMember(member) : undefined)),
    })
  }
  const invitationRow = (invitation) =>
    row(invitation.link ?? "Another admin's", `${invitation.role}, until ${invitation.expires.toLocaleDateString()}`, {
      Withdraw: () => drive.uninvite(invitation),
    })
  if (find('#space').dataset.id !== drive.id) find('#history').replaceChildren()
  find('#space').dataset.id = drive.id
  find('h2').textContent = drive.name
  find('#files').replaceChildren(...entries.sort((a, b) => b.lastModified - a.lastModified).map(fileRow))
  find('#members').replaceChildren(...members.map(memberRow))
  find('#invitations').replaceChildren(...invitations.map(invitationRow))
  ;[find('#space').hidden, find('#uploading').hidden, find('#inviting').hidden] = [false, !canWrite, !isAdmin]
}

async function upload({ target }) {
  const [files, drive] = [[...target.files], space]
  target.value = ''
  say('Uploading…')
  await Promise.all(files.map((file) => drive.put(file.name, file, { lastModified: Date.now() })))
  return 'Uploaded'
}

async function invite() {
  await space.invite({ role: find('#role').value, viewer: location.origin + location.pathname })
  return 'Send the link below to one person, as you would a password'
}

find('#sign-in').onsubmit = attempt(enter)
find('#new-space').onsubmit = attempt(makeSpace)
find('#upload').onchange = attempt(upload)
find('#invite').onclick = attempt(invite)
find('#leave').onclick = attempt(async () => {
  const { name } = space
  if (confirm(`Leave ${name}?`)) return space.leave().then(() => `You are no longer in ${name}`)
})
find('#add-passkey').onclick = attempt(() => account.addPasskey().then(() => 'You can sign in with that passkey now'))
find('#sign-out').onclick = () => location.reload()
addEventListener('hashchange', attempt(joinByAddress))
say(location.hash ? 'Sign in, or make an account, to accept the invitation' : 'Sign in, or make an account')
