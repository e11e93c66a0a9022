import { generateRoot } from 'safecloud-wasm'
import Client from './client.js'

export const dynamic = 'force-dynamic'

export default function Page() {
  return <Client rendered={`server ${generateRoot().length}`} />
}
