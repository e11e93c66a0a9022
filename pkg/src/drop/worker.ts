import part from '#parts/drop.wasm'
import { type Port, Runner } from './runner.js'

new Runner(self as unknown as Port, part)
