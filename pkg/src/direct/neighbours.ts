import { Favour } from '#bindings'
import { invalid } from '../errors.js'
import { type Ask, HELP, type Helper } from './favours.js'
import { openChannels } from './load.js'

const FOR_THE_DROP = [Favour.Invite, Favour.Take, Favour.Keep]

/** What a Cloud may read from beside its Jet, as the wasm takes it. */
export function neighbours(drop: unknown, direct: boolean | undefined, ending: AbortSignal): object {
  if (drop !== undefined && typeof Object(drop).stats !== 'function')
    throw invalid('drop must come from Drop.start, or be window.safecloudDrop')
  // The tag of an earlier release cannot help.
  const help = (drop as Helper | undefined)?.[HELP]?.bind(drop)
  const channels = direct ? openChannels(ending) : undefined
  const page: Ask = async (favour, ...rest) => (FOR_THE_DROP.includes(favour) ? help : channels)?.(favour, ...rest)
  return help || channels ? { page, hasDrop: help, isDirect: channels } : {}
}
