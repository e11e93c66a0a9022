export { default as part } from '#parts/swarm.wasm'
