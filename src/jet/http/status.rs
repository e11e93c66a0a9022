//! What an operator, a monitor and the example page are told.

use std::{env, sync::Arc};

use axum::{
    Json,
    extract::State,
    http::{StatusCode, header},
    response::IntoResponse,
};
use serde_json::json;

use super::TabMonitor;
use crate::{
    jet::{
        billing::Billing,
        federation::Federation,
        files::Files,
        fleet::{DropLink, Fleet},
        index::{Index, RestoreEvidence, restore_wait},
        policy::Policy,
        runtime::Metrics,
    },
    protocol::{
        VERSION,
        payment::{Prices, Terms},
    },
};

const SHOWN_DROPS: usize = 200;

pub struct Status {
    pub index: Arc<Index>,
    pub fleet: Arc<Fleet>,
    pub files: Arc<Files>,
    pub billing: Option<Arc<Billing>>,
    pub federation: Option<Arc<Federation>>,
    pub metrics: Arc<Metrics>,
    pub tabs: TabMonitor,
    pub policy: Policy,
    pub needs_token: bool,
}

pub async fn status(State(parts): State<Arc<Status>>) -> impl IntoResponse {
    let (kinds, tabs) = parts.tabs.figures().await;
    let restore_wait = parts.index.read(restore_wait::current).await.ok().flatten();
    let erasure = parts.fleet.pool().striping(false).map(|(_, scheme)| [scheme.data, scheme.data + scheme.parity]);
    let (mut links, metrics) = (parts.fleet.links(), &parts.metrics);
    links.sort_by_key(|link| link.id);
    // No key and no address: a key would follow a visitor from one visit to the next.
    let describe = |link: &Arc<DropLink>| {
        let (reputation, is_staked) =
            (link.reputation(), link.pay_policy.get().is_some_and(|pay_policy| pay_policy.is_staked()));
        let kind = ["passer-by", "regular", "steady"][link.rank() as usize];
        json!({ "own": link.is_local, "kind": kind, "trusted": reputation.is_trusted(), "staked": is_staked, "score": (reputation.score() * 100.0).round() / 100.0 })
    };
    let status = json!({
        "version": env!("CARGO_PKG_VERSION"),
        "protocol": VERSION,
        "alerts": metrics.alerts.raised(),
        "holdSeconds": metrics.hold_seconds.get(),
        "holdReason": restore_wait.and_then(|restore_wait| restore_wait.evidence).map(RestoreEvidence::describe),
        "drops": links.len(),
        "volunteers": links.iter().filter(|link| !link.is_local).count(),
        "clouds": parts.files.sessions.lock().len(),
        "replicas": parts.policy.replicas,
        "needsToken": parts.needs_token,
        "peerAddress": parts.federation.as_ref().map(|federation| &federation.overlay.address),
        "peers": parts.federation.as_ref().map_or(0, |federation| federation.overlay.peers().len()),
        "payment": parts.billing.as_deref().map(describe_terms),
        "erasure": erasure,
        "kinds": kinds,
        "tabs": tabs,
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
pub async fn alerts(State(parts): State<Arc<Status>>) -> impl IntoResponse {
    let raised = parts.metrics.alerts.raised();
    let status = if raised.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, [(header::CACHE_CONTROL, "no-store")], Json(raised))
}

pub async fn health(State(parts): State<Arc<Status>>) -> impl IntoResponse {
    match parts.index.check_health().await {
        Ok(()) => (StatusCode::OK, "ok\n".to_owned()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

pub async fn metrics(State(parts): State<Arc<Status>>) -> impl IntoResponse {
    parts.tabs.figures().await;
    parts.metrics.drops.set(parts.fleet.links().len() as i64);
    parts.metrics.clouds.set(parts.files.sessions.lock().len() as i64);
    ([(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], parts.metrics.render())
}
