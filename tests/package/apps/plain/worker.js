import * as sdk from '../node_modules/safecloud-wasm/pkg/dist/index.js'
import { scenario } from '../scenario.js'

scenario(sdk).catch(String).then(postMessage)
