// Asks which code page a caption file is in, where that cannot be told from its bytes.

import type { Captions } from 'safecloud-wasm'
import { byId } from './dom.js'

const CODE_PAGES = {
  'Western European': 'windows-1252',
  'Central European': 'windows-1250',
  Cyrillic: 'windows-1251',
  Greek: 'windows-1253',
  Turkish: 'windows-1254',
  Hebrew: 'windows-1255',
  Arabic: 'windows-1256',
  Baltic: 'windows-1257',
  Vietnamese: 'windows-1258',
  Thai: 'windows-874',
  Japanese: 'shift_jis',
  'Simplified Chinese': 'gb18030',
  'Traditional Chinese': 'big5',
  Korean: 'euc-kr',
}
const LOOKED_AT = 16 << 20

function isUnicode(bytes: Uint8Array): boolean {
  const isUtf16 = bytes.subarray(0, 2).some((byte) => byte === 0 || byte >= 0xfe)
  return isUtf16 || !new TextDecoder().decode(bytes).includes('\ufffd')
}

/** Nothing, if the person cancels. */
export async function withEncoding(data: File): Promise<Captions | undefined> {
  const bytes = new Uint8Array(await data.slice(0, LOOKED_AT).arrayBuffer())
  if (isUnicode(bytes)) return { data }
  const [dialog, menu] = [byId<HTMLDialogElement>('encoding-dialog'), byId<HTMLSelectElement>('encoding')]
  byId('encoding-file').textContent = data.name
  menu.replaceChildren(...Object.entries(CODE_PAGES).map(([name, page]) => new Option(`${name} (${page})`, page)))
  const preview = () => {
    const lines = new TextDecoder(menu.value).decode(bytes).split(/[\r\n]+/)
    const telling = lines.filter((line) => /[^\0-~]/.test(line)).slice(0, 5)
    byId('encoding-preview').textContent = telling.map((line) => line.slice(0, 120)).join('\n')
  }
  menu.onchange = preview
  preview()
  Object.assign(dialog, { returnValue: '' }).showModal()
  await new Promise((resolve) => dialog.addEventListener('close', resolve, { once: true }))
  return dialog.returnValue ? { data, encoding: menu.value } : undefined
}
