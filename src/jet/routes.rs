//! The HTTP routes. Request paths are never logged: a mangled share link can put its secret there.

use std::sync::{Arc, atomic::Ordering};

use axum::{
    Extension, Json, Router,
    extract::{State, WebSocketUpgrade},
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header},
    middleware::map_response,
    response::{IntoResponse, Response},
    routing::get,
};
use serde_json::json;

use super::{Jet, billing::Billing, fleet::DropLink, gate, server::Peer, wire::Wire};
use crate::{
    format::sha256,
    format::text::to_hex,
    protocol::{
        MAX_FRAME_SIZE, SOCKET_PATH, VERSION,
        handshake::MAX_HELLO_SIZE,
        payment::{Prices, Terms},
    },
};

const SHOWN_DROPS: usize = 200;
/// The page may talk to any Jet, and runs no script but its own.
const PAGE_POLICY: &str = "default-src 'self'; script-src 'self' 'wasm-unsafe-eval'; connect-src 'self' ws: wss: http: https:; \
    img-src 'self' data: blob:; media-src 'self' blob:; object-src 'none'; base-uri 'none'; form-action 'none'";

pub fn router(jet: Arc<Jet>) -> Router {
    Router::new()
        .route(&format!("/{SOCKET_PATH}"), get(socket))
        .route("/status", get(status))
        .route("/healthz", get(health))
        .route("/alerts", get(alerts))
        .route("/metrics", get(metrics))
        .fallback(get(asset))
        .layer(map_response(harden))
        .with_state(jet)
}

async fn harden(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    response
}

async fn socket(
    State(jet): State<Arc<Jet>>,
    Extension(peer): Extension<Peer>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    // A refusal is sent over the socket, because a page cannot see why an upgrade failed.
    let seat = jet.admission.admit_socket(peer.address, &headers);
    let limit = if seat.is_ok() { MAX_FRAME_SIZE } else { MAX_HELLO_SIZE };
    // Pongs are queued without asking the session, so the write buffer needs a limit of its own.
    let upgrade =
        upgrade.max_message_size(limit).max_frame_size(limit).max_write_buffer_size(MAX_FRAME_SIZE + (256 << 10));
    let upgrade = upgrade.read_buffer_size(64 << 10);
    upgrade.on_upgrade(async move |socket| {
        let (wire, writer) = Wire::over_websocket(socket);
        let arrival = seat
            .as_ref()
            .map(|_| gate::Arrival::Remote(jet.admission.client(peer.address, &headers)))
            .map_err(Clone::clone);
        // The writer outlives the session's tasks, so a closed connection counts until they end.
        let connection = async { tokio::join!(gate::serve(jet.clone(), wire, arrival), writer) };
        jet.drops.tasks.track_future(connection).await;
        drop((seat, peer));
    })
}

async fn status(State(jet): State<Arc<Jet>>) -> impl IntoResponse {
    let (mut links, metrics) = (jet.fleet.links(), &jet.metrics);
    links.sort_by_key(|link| link.id);
    // No key and no address: a key would follow a visitor from one visit to the next.
    let describe = |link: &Arc<DropLink>| {
        let (standing, is_staked) =
            (link.standing(), link.wages.get().is_some_and(|wages| wages.is_staked.load(Ordering::Relaxed)));
        json!({ "own": link.is_local, "trusted": standing.is_trusted(), "staked": is_staked, "score": (standing.score() * 100.0).round() / 100.0 })
    };
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "protocol": VERSION,
        "alerts": metrics.alerts.raised(),
        "holdSeconds": metrics.hold_seconds.get(),
        "drops": links.len(),
        "volunteers": links.iter().filter(|link| !link.is_local).count(),
        "clouds": jet.sessions.count(),
        "replicas": jet.config.policy.replicas,
        "needsToken": jet.config.upload_token.is_some(),
        "peerAddress": jet.federation.as_ref().map(|federation| &federation.overlay.address),
        "peers": jet.federation.as_ref().map_or(0, |federation| federation.overlay.peers().len()),
        "payment": jet.billing.as_ref().map(describe_terms),
        "erasure": jet.config.policy.scheme(jet.fleet.roster().online()).map(|scheme| [scheme.data, scheme.data + scheme.parity]),
        "audits": { "passed": metrics.audits_passed.get(), "failed": metrics.audits_failed.get() },
        "repairs": { "blocks": metrics.repaired_blocks.get(), "bytes": metrics.repair_bytes.get(), "waiting": metrics.repairs_waiting.get() },
        "someDrops": links.iter().take(SHOWN_DROPS).map(describe).collect::<Vec<_>>(),
    });
    ([(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (header::CACHE_CONTROL, "no-store")], Json(status))
}

/// Amounts are text, because JSON's numbers would round them.
fn describe_terms(billing: &Billing) -> serde_json::Value {
    let Terms { rail, account, prices, credit, grace, drop_prices, stakes } = billing.terms;
    let describe = |Prices { serve, store }| json!({ "serve": serve.to_string(), "store": store.to_string() });
    json!({
        "chainId": rail.chain_id,
        "contract": rail.contract.to_string(),
        "token": rail.token.to_string(),
        "account": account.to_string(),
        "prices": describe(prices),
        "dropPrices": describe(drop_prices),
        "credit": credit.to_string(),
        "grace": grace,
        "stakes": stakes.map(|stakes| stakes.address.to_string()),
        "rpc": billing.config.public_rpc,
    })
}

/// For a monitor. A restart cures none of these.
async fn alerts(State(jet): State<Arc<Jet>>) -> impl IntoResponse {
    let raised = jet.metrics.alerts.raised();
    let status = if raised.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, [(header::CACHE_CONTROL, "no-store")], Json(raised))
}

async fn health(State(jet): State<Arc<Jet>>) -> impl IntoResponse {
    match jet.index.check_health().await {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

async fn metrics(State(jet): State<Arc<Jet>>) -> impl IntoResponse {
    jet.metrics.drops.set(jet.fleet.links().len() as i64);
    jet.metrics.clouds.set(jet.sessions.count() as i64);
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], jet.metrics.render())
}

async fn asset(State(jet): State<Arc<Jet>>, uri: Uri, headers: HeaderMap) -> Response {
    let path = uri.path().trim_start_matches('/');
    // Some apps turn a link's # into %23. The page finds the secret there too.
    let path =
        if path.is_empty() || path.starts_with("%23") || path.starts_with("%2523") { "index.html" } else { path };
    let Some((bytes, media_type)) = (jet.config.assets)(path).zip(media_type(path)) else {
        return (StatusCode::NOT_FOUND, "not found\n").into_response();
    };
    let tag = format!("\"{}\"", to_hex(&sha256(&[bytes])[..12]));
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
