import type { DirectOp } from '#bindings'

export type Bytes = Uint8Array<ArrayBuffer>

/** What the wasm asks of its page for direct reads. Any failure may give nothing, or reject. */
export type DirectCall = (op: DirectOp, channel: number, bytes: Bytes) => Promise<Bytes | undefined>

/** The method by which a Drop or the tag serves its page's reader. They may be of another bundle than the Cloud. */
export const SERVE_PAGE = 'safecloud.help.1'

export interface LocalDrop {
  [SERVE_PAGE]?: DirectCall
}
