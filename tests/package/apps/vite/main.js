import { Cloud, Drop, generateRoot } from 'safecloud-wasm'
import { scenario } from '../scenario.js'

window.outcome = scenario({ Cloud, Drop, generateRoot })
