//! The example page and the SDK, built into the binary. `npm run build` makes both folders first.

use include_dir::{Dir, include_dir};

static PAGE: Dir = include_dir!("$CARGO_MANIFEST_DIR/www/dist");
static SDK: Dir = include_dir!("$CARGO_MANIFEST_DIR/pkg/dist");

/// The file at a URL path. The SDK is at the root as well as under `sdk/`, for `drop.js` to find beside itself.
pub fn find(path: &str) -> Option<&'static [u8]> {
    PAGE.get_file(path).or_else(|| SDK.get_file(path.strip_prefix("sdk/").unwrap_or(path))).map(|file| file.contents())
}
