//! The example page and the SDK.

use std::collections::BTreeMap;

use axum::{
    extract::State,
    http::{HeaderMap, StatusCode, Uri, header},
    response::{IntoResponse, Response},
};
use parking_lot::Mutex;

use crate::format::{sha256, text::to_hex};

/// Finds a file that the Jet serves, by its URL path without the first slash.
pub type Assets = fn(&str) -> Option<&'static [u8]>;

/// The page may talk to any Jet, and runs no script but its own.
const PAGE_POLICY: &str = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' ws: wss: http: https:; \
    img-src 'self' data: blob:; media-src 'self' blob:; object-src 'none'; base-uri 'none'; form-action 'none'";

pub async fn asset(State(assets): State<Assets>, uri: Uri, headers: HeaderMap) -> Response {
    let path = uri.path().trim_start_matches('/');
    // Some apps turn a link's # into %23. The page finds the secret there too.
    let path =
        if path.is_empty() || path.starts_with("%23") || path.starts_with("%2523") { "index.html" } else { path };
    let Some((bytes, media_type)) = assets(path).zip(media_type(path)) else {
        return (StatusCode::NOT_FOUND, "not found\n").into_response();
    };
    let tag = tag_of(bytes);
    let unchanged =
        headers.get(header::IF_NONE_MATCH).and_then(|tags| tags.to_str().ok()).is_some_and(|tags| tags.contains(&tag));
    let headers = [
        ("content-type", media_type),
        ("etag", &tag),
        ("cache-control", "no-cache"),
        ("access-control-allow-origin", "*"),
        ("cross-origin-resource-policy", "cross-origin"),
        ("content-security-policy", PAGE_POLICY),
    ];
    if unchanged { (StatusCode::NOT_MODIFIED, headers).into_response() } else { (headers, bytes).into_response() }
}

/// A file is hashed once. It is known by where it is in memory, so a client cannot make the list grow.
fn tag_of(bytes: &'static [u8]) -> String {
    static TAGS: Mutex<BTreeMap<(usize, usize), String>> = Mutex::new(BTreeMap::new());
    let hash = || format!("\"{}\"", to_hex(&sha256(&[bytes])[..12]));
    TAGS.lock().entry((bytes.as_ptr().addr(), bytes.len())).or_insert_with(hash).clone()
}

fn media_type(path: &str) -> Option<&'static str> {
    Some(match path.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "wasm" => "application/wasm",
        "svg" => "image/svg+xml",
        _ => return None,
    })
}
