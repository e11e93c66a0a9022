// What this browser remembers. Whatever concerns one Jet is kept under that Jet's URL.

export interface SavedLink {
  url: string
  description: string
  revoked?: boolean
  grant?: string
}

// Some apps turn a link's # into %23. Put the secret back in the fragment, where it is not sent again.
const mangled = location.href.match(/^([^#]*?)%(?:25)*23(sc.*)$/)
if (mangled) history.replaceState(null, '', `${mangled[1]}#${mangled[2]}`)

/** The address, if it is an invitation to a shared drive. */
export const invitation = location.hash.includes('scinv') ? location.href : undefined
export const forgetInvitation = () => history.replaceState(null, '', location.href.split('#')[0])

const ownJet = new URL('.', location.href).href
export const jet = new URLSearchParams(location.search).get('jet') ?? ownJet

/** This page, set to a Jet. */
export function pageFor(jetUrl: string): string {
  // A URL needs little escaping in a query, and a link has few characters to spare.
  return new URL(jetUrl).href === ownJet
    ? ownJet
    : `${ownJet}?jet=${encodeURIComponent(jetUrl).replace(/%3A|%2F/g, decodeURIComponent)}`
}

const PREFIX = 'safecloud.page.v1.'

function setting<T>(name: string) {
  const key = PREFIX + name
  return {
    get: (): T | undefined => JSON.parse(localStorage.getItem(key) ?? 'null') ?? undefined,
    set: (value: T | undefined) =>
      value === undefined ? localStorage.removeItem(key) : localStorage.setItem(key, JSON.stringify(value)),
  }
}

export const root = setting<string>('root')
export const isRootSaved = setting<boolean>('root saved')
/** Whether the root may have files, on any Jet. */
export const isRootUsed = setting<boolean>('root used')
export const volunteering = setting<boolean>(`volunteering ${jet}`)
export const sharingDirectly = setting<boolean>(`direct ${jet}`)
/** The Jets that the user chose in the form. A link must not be able to point the root at another. */
export const chosen = (jetUrl: string) => setting<boolean>(`chosen ${pageFor(jetUrl)}`)
export const hasChosenAnotherJet = () =>
  Object.keys(localStorage).some(
    (key) => key.startsWith(`${PREFIX}chosen `) && key !== `${PREFIX}chosen ${pageFor(jet)}`,
  )
export const isOwnJet = jet === ownJet
export const tokenFor = (jetUrl: string) => setting<string>(`token ${pageFor(jetUrl)}`)
/** In whole tokens, for each visit. */
export const budget = (token: string) => setting<string>(`budget ${jet} ${token}`)
export const payTo = setting<string>(`pay-to ${jet}`)
export const linksOf = (fileId: string) => setting<SavedLink[]>(`links ${jet} ${fileId}`)
