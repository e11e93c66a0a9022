import { handleSafecloudUrls } from './handler.js'

handleSafecloudUrls()
