import { DirectOp } from '#bindings'
import { invalid } from '../errors.js'
import { type DirectCall, type LocalDrop, SERVE_PAGE } from './calls.js'
import { openChannels } from './load.js'

const FOR_THE_DROP = [DirectOp.Invite, DirectOp.Take, DirectOp.Keep]

/** What a Cloud may read from beside its Jet, as the wasm takes it. */
export function directOptions(drop: unknown, direct: boolean | undefined, ending: AbortSignal): object {
  if (drop !== undefined && typeof Object(drop).stats !== 'function')
    throw invalid('drop must come from Drop.start, or be window.safecloudDrop')
  // The tag of an earlier release cannot help.
  const servePage = (drop as LocalDrop | undefined)?.[SERVE_PAGE]?.bind(drop)
  const channels = direct ? openChannels(ending) : undefined
  const page: DirectCall = async (op, ...rest) => (FOR_THE_DROP.includes(op) ? servePage : channels)?.(op, ...rest)
  return servePage || channels ? { page, hasDrop: servePage, isDirect: channels } : {}
}
