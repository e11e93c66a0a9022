// Tells a file that was cut short from a short one, which a demuxer does not.

interface Box {
  type: string
  headerSize: number
  size: number
}

/** An MP4 box's header. A size of 0 means "to the end". */
function boxAt(view: DataView): Box | undefined {
  if (view.byteLength < 8) return undefined
  const type = String.fromCharCode(...new Uint8Array(view.buffer, view.byteOffset + 4, 4))
  const size = view.getUint32(0)
  if (size !== 1) return { type, headerSize: 8, size }
  return view.byteLength < 16 ? undefined : { type, headerSize: 16, size: Number(view.getBigUint64(8)) }
}

/** Whether the file ends before its own structure says that it does. */
export async function isCutShort(file: Blob): Promise<boolean> {
  const read = async (offset: number) => new DataView(await file.slice(offset, offset + 128).arrayBuffer())
  const start = await read(0)
  if (start.byteLength === 128 && start.getUint32(0) === 0x1a45dfa3) return (matroskaEnd(start) ?? 0) > file.size
  if (!['ftyp', 'moov', 'mdat', 'wide'].includes(boxAt(start)?.type ?? '')) return false

  let offset = 0
  // A fragmented file has boxes without number. Past so many, the rest is taken on trust.
  for (let boxes = 0; offset < file.size && boxes < 20_000; boxes++) {
    const box = boxAt(await read(offset))
    // Some cameras append data of their own, which is no box.
    if (!box || box.size < box.headerSize || !/^[a-z]{4}$/.test(box.type)) return false
    offset += box.size
  }
  return offset > file.size
}

/** Where the Segment element ends, unless it was written live and does not say. */
function matroskaEnd(view: DataView): number | undefined {
  let offset = 0
  for (const isSegment of [false, true]) {
    if (offset + 12 > view.byteLength) return undefined
    const length = Math.clz32(view.getUint8(offset + 4)) - 23
    if (length > 8) return undefined
    const allOnes = (1n << BigInt(7 * length)) - 1n
    const size = (view.getBigUint64(offset + 4) >> BigInt(64 - 8 * length)) & allOnes
    if (isSegment && size === allOnes) return undefined
    offset += 4 + length + Number(size)
  }
  return offset
}
