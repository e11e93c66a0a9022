'use client'

import { useEffect } from 'react'
import { Cloud, Drop, generateRoot } from 'safecloud-wasm'
import { scenario } from '../../scenario.js'

export default function Client({ rendered }) {
  useEffect(() => {
    // In development, React runs an effect twice.
    window.outcome ??= scenario({ Cloud, Drop, generateRoot })
  }, [])
  return <p>{rendered}</p>
}
