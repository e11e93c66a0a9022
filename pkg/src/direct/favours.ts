// What the wasm asks of its page for direct reads. `src/host/page.rs` has the same numbers, and says what each does.

export const [INVITE, TAKE, KEEP, OFFER, ACCEPT, RECEIVE, ANSWER, SEND, CLOSE] = [0, 1, 2, 3, 4, 5, 6, 7, 8] as const

export type Bytes = Uint8Array<ArrayBuffer>

/** Any failure may give nothing, or reject. */
export type Ask = (favour: number, channel: number, bytes: Bytes) => Promise<Bytes | undefined>

/** The method by which a Drop or the tag serves its page's reader. They may be of another bundle than the Cloud. */
export const HELP = 'safecloud.help.1'

export interface Helper {
  [HELP]?: Ask
}
