import { cargo } from '../scripts/lib/build.js'

export default function churn() {
  cargo(['bench', '--locked', '--features', 'native', '--bench', 'churn'], { stdout: 1 })
}
