import wasm from '#drop-wasm'
import { type Port, Runner } from './runner.js'

new Runner(self as unknown as Port, wasm)
