import type { SafecloudError } from '../errors.js'
import type { Claim, EarnOptions } from '../payment/types.js'
import type { DetailEvent, TypedEventTarget } from '../platform/types.js'

export interface DropOptions {
  /** The Jet's `http`, `https`, `ws` or `wss` URL; or up to 16, of which the others are for while the first is down. */
  jet: string | URL | readonly (string | URL)[]
  /** The most to keep: bytes, or text such as `'2GB'` or `'300MiB'`. The default is 500 MB. */
  quota?: number | string | undefined
  /** The most to move in a second, in and out together, in the same units. At least 64 kB; by default no cap. */
  bandwidth?: number | string | undefined
  /** Whether it may send blocks straight to readers, over WebRTC. They learn its address, and it theirs. */
  direct?: boolean | undefined
  /** How to be paid. Without it, the Drop works for free. */
  earn?: EarnOptions | undefined
  /** Resolve even if the Jet cannot be reached at first, and go on trying. */
  keepTrying?: boolean | undefined
}

/**
 * - `connecting`: it has no connection to the Jet, and is trying to get one.
 * - `online`: it is serving.
 * - `standby`: another tab of this origin is serving. This one takes over when that one closes.
 * - `stopped`: for good.
 */
export type DropState = 'connecting' | 'online' | 'standby' | 'stopped'

export interface DropStats {
  /** The Drop's public key. It lasts as long as the site's data does. */
  id: string
  state: DropState
  /** Held now. */
  blocks: number
  /** Held now. */
  bytes: number
  quota: number
  /** Taken in by this tab since it was last shown or resumed. */
  received: { blocks: number; bytes: number }
  /** Sent out by this tab since it was last shown or resumed. */
  served: { blocks: number; bytes: number }
  /** The highest claim from each Jet that has paid it. A claim's `message.max` is all that its address has earned there. */
  claims: Claim[]
  /** Whether the browser has promised not to wipe the site's data when its disk runs low. */
  persistent: boolean
}

/**
 * A {@link DropState}, or:
 * - `asking`: the prompt is showing.
 * - `declined`: the visitor said no, or has Save-Data on.
 * - `unavailable`: a Drop cannot run here; `error` says why.
 */
export type DropTagState = DropState | 'asking' | 'declined' | 'unavailable'

/** What the script tag leaves at `window.safecloudDrop`. It fires `statechange`. Its methods never reject. */
export interface DropTag extends TypedEventTarget<{ statechange: Event }> {
  readonly state: DropTagState
  /** Why it is `unavailable`. */
  readonly error: Pick<SafecloudError, 'code' | 'message'> | undefined
  /** Shows the prompt again. */
  ask(): void
  /** Starts, for a visitor who has agreed by the site's own means. With `earn`, the visitor is paid from then on. */
  start(options?: Pick<DropOptions, 'earn'>): Promise<void>
  /** Stops. With `erase`, it also deletes what is held and, unless the site asks by itself, remembers a no. */
  stop(options?: { erase?: boolean }): Promise<void>
  /** The figures, while it runs. */
  stats(): Promise<DropStats | undefined>
}

interface WithDropTag {
  /** Set once the script tag has run. */
  safecloudDrop?: DropTag | undefined
}

interface DropTagEvents {
  /** The script tag's state has changed. */
  'safecloud:drop': DetailEvent<DropTag>
}

// Inherited, so that they do not clash with an app's own declarations of the same.
declare global {
  interface Window extends WithDropTag {}
  interface WindowEventMap extends DropTagEvents {}
}
