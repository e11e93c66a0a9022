// Paths for a ZIP that unpack to as many files as went in, on Windows, macOS and Linux. Whoever shared a folder chose
// its paths, and none may lead out of the folder that it is unpacked in.

const FORBIDDEN = /[\p{Cc}\p{Cs}\p{Bidi_Control}\u2028\u2029<>:"\\|?*]/gu
/** Windows takes these for devices, with any extension. */
const DEVICE = /^(con|prn|aux|nul|conin\$|conout\$|(com|lpt)[0-9¹²³]) *(\.|$)/i
const MAX_NAME_BYTES = 255

/** A file, or a folder with all that is in it. */
interface Item {
  name: string
  /** A folder has these. */
  children?: Map<string | number, Item>
}

/** One path for each, in the same order. A name that needs no change is never the one that gives way. */
export function zipPaths(paths: string[]): string[] {
  const top: Item = { name: '' }
  const chains = paths.map((path, index) => {
    const steps = path.split('/').filter(Boolean)
    const fileName = steps.pop() ?? '_'
    let folder = top
    const folders = steps.map((name) => {
      folder = childOf(folder, name, name)
      return folder
    })
    // By its index, so that a file is never taken for another, or for a folder.
    return [...folders, childOf(folder, index, fileName)]
  })
  for (const { children } of new Set([top, ...chains.flat()])) if (children) makeDistinct([...children.values()])
  return chains.map((chain) => chain.map(({ name }) => name).join('/'))
}

function childOf(folder: Item, key: string | number, name: string): Item {
  const child = folder.children?.get(key) ?? { name }
  folder.children = (folder.children ?? new Map()).set(key, child)
  return child
}

function makeDistinct(items: Item[]): void {
  const taken = new Set<string>()
  const claim = (name: string) => !taken.has(folded(name)) && Boolean(taken.add(folded(name)))
  const toRename = items.filter(({ name }) => name !== portable(name) || !claim(name))
  const lastNumbers = new Map<string, number>()
  for (const item of toRename) {
    const [given, key] = [item.name, folded(portable(item.name))]
    let number = lastNumbers.get(key) ?? 0
    do item.name = portable(given, ++number > 1 ? ` (${number})` : '')
    while (!claim(item.name))
    lastNumbers.set(key, number)
  }
}

/** What file systems that ignore case, Unicode's forms or invisible characters take a name for. */
function folded(name: string): string {
  const visible = name.replace(/\p{Default_Ignorable_Code_Point}/gu, '')
  return visible.normalize('NFD').toLowerCase().toUpperCase().normalize('NFD')
}

/** `suffix` goes before the extension. */
function portable(name: string, suffix = ''): string {
  const allowed = name.replace(FORBIDDEN, '_').replace(DEVICE, '_$&')
  const extension = /(?<=.)\.[^. ]{1,16}$/u.exec(allowed)?.[0] ?? ''
  const [stem, end] = [allowed.slice(0, allowed.length - extension.length), suffix + extension]
  const encoder = new TextEncoder()
  const { read } = encoder.encodeInto(stem, new Uint8Array(MAX_NAME_BYTES - encoder.encode(end).length))
  // Windows drops a last dot or space. This also ends `.` and `..`.
  return (stem.slice(0, read) + end).replace(/[. ]$/, '_')
}
