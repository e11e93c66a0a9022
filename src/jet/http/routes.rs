//! The HTTP routes. Request paths are never logged: a mangled share link can put its secret there.

use std::sync::Arc;

use axum::{
    Extension, Router,
    extract::{State, WebSocketUpgrade},
    http::{HeaderMap, HeaderValue, header},
    middleware::map_response,
    response::Response,
    routing::get,
};

use super::{Assets, ConnectionLimits, Status, assets, connection_limits::Caller, status};
use crate::{
    jet::{fleet::Arrival, runtime::Wire, sessions::Gate},
    protocol::{MAX_FRAME_SIZE, SOCKET_PATH, handshake::MAX_HELLO_SIZE},
};

pub struct Routes {
    pub gate: Arc<Gate>,
    pub limits: Arc<ConnectionLimits>,
    pub status: Status,
    pub assets: Assets,
}

impl Routes {
    pub(super) fn router(self) -> Router {
        Router::new()
            .route(&format!("/{SOCKET_PATH}"), get(socket).with_state((self.gate, self.limits)))
            .route("/status", get(status::status))
            .route("/healthz", get(status::health))
            .route("/alerts", get(status::alerts))
            .route("/metrics", get(status::metrics))
            .fallback(get(assets::asset).with_state(self.assets))
            .layer(map_response(harden))
            .with_state(Arc::new(self.status))
    }
}

async fn harden(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::REFERRER_POLICY, HeaderValue::from_static("no-referrer"));
    response
}

async fn socket(
    State((gate, limits)): State<(Arc<Gate>, Arc<ConnectionLimits>)>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    upgrade: WebSocketUpgrade,
) -> Response {
    // A refusal is sent over the socket, because a page cannot see why an upgrade failed.
    let seat = limits.admit_socket(caller.address, &headers);
    let limit = if seat.is_ok() { MAX_FRAME_SIZE } else { MAX_HELLO_SIZE };
    // Pongs are queued without asking the session, so the write buffer needs a limit of its own.
    let upgrade =
        upgrade.max_message_size(limit).max_frame_size(limit).max_write_buffer_size(MAX_FRAME_SIZE + (256 << 10));
    let upgrade = upgrade.read_buffer_size(64 << 10);
    upgrade.on_upgrade(async move |socket| {
        let (wire, writer) = Wire::over_websocket(socket);
        let arrival =
            seat.as_ref().map(|_| Arrival::Remote(limits.client(caller.address, &headers))).map_err(Clone::clone);
        // The writer outlives the session's tasks, so a closed connection counts until they end.
        let connection = async { tokio::join!(gate.clone().serve(wire, arrival), writer) };
        gate.drops.stage.tasks.track_future(connection).await;
        drop((seat, caller));
    })
}
