import { cargo } from '../scripts/lib/build.js'

export default function churn() {
  cargo(['bench', '--locked', '--all-features', '--bench', 'churn'], { stdout: 1 })
}
