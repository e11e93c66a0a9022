//! The example page and the SDK, built into the binary. `npm run build` makes their folder first.

use include_dir::{Dir, include_dir};

static SITE: Dir = include_dir!("$CARGO_MANIFEST_DIR/www/dist");

/// The file at a URL path. The SDK is at the root as well as under `sdk/`, for `drop.js` to find beside itself.
pub fn find(path: &str) -> Option<&'static [u8]> {
    SITE.get_file(path).or_else(|| SITE.get_file(format!("sdk/{path}"))).map(|file| file.contents())
}
