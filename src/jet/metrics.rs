//! What `/metrics` shows.

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::{Metric, Registry},
};

use super::alerts::Alerts;

/// A counter with one label.
type Labelled = Family<[(&'static str, &'static str); 1], Counter>;

pub struct Metrics {
    registry: Registry,
    pub alerts: Alerts,
    pub unreadable_files: Gauge,
    pub own_drop_departures: Counter,
    pub hold_seconds: Gauge,
    pub drops: Gauge,
    pub clouds: Gauge,
    pub requests: Labelled,
    pub refused: Counter,
    pub bytes_stored: Counter,
    pub bytes_served: Counter,
    pub bad_copies: Counter,
    pub audits_passed: Counter,
    pub audits_failed: Counter,
    pub repaired_blocks: Counter,
    pub repair_bytes: Counter,
    pub stripes_made: Counter,
    pub records_restored: Counter,
    pub repairs_waiting: Gauge,
    pub claims: Labelled,
    pub settlements: Counter,
    pub settlement_rounds: Counter,
    pub settlement_failures: Counter,
    pub pledges: Counter,
    pub bytes_relayed: Counter,
    pub wrong_answers: Counter,
    pub notices: Counter,
    pub files_copied: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("safecloud");
        let alerts = Alerts::default();
        registry.register("alerts", "1 while an alert is raised", alerts.0.clone());
        Self {
            alerts,
            unreadable_files: add(
                &mut registry,
                "unreadable_files",
                "Files with a block that no Drop at hand can give",
            ),
            own_drop_departures: add(&mut registry, "own_drop_departures", "Times that the Jet's own Drop left"),
            hold_seconds: add(
                &mut registry,
                "hold_seconds",
                "How much longer the Jet frees no space, since its index may be behind its Drops",
            ),
            drops: add(&mut registry, "drops", "Drops connected, the Jet's own included"),
            clouds: add(&mut registry, "clouds", "Clouds connected"),
            requests: add(&mut registry, "requests", "Requests from Clouds, by outcome: ok or an error code"),
            refused: add(&mut registry, "refused_connections", "Connections refused by a limit or at the handshake"),
            bytes_stored: add(&mut registry, "stored_bytes", "Block bytes taken from Clouds and made durable"),
            bytes_served: add(&mut registry, "served_bytes", "Block bytes sent to Clouds"),
            bad_copies: add(&mut registry, "bad_copies", "Copies that a Drop had lost or damaged when asked for them"),
            audits_passed: add(&mut registry, "audits_passed", "Audits that a Drop passed"),
            audits_failed: add(&mut registry, "audits_failed", "Audits that a Drop failed"),
            repaired_blocks: add(&mut registry, "repaired_blocks", "Copies and parity blocks made again"),
            repair_bytes: add(&mut registry, "repair_bytes", "Bytes read and written by repairs"),
            stripes_made: add(&mut registry, "stripes_made", "Stripes encoded and placed"),
            records_restored: add(&mut registry, "records_restored", "Records that the index lacked and a Drop had"),
            repairs_waiting: add(
                &mut registry,
                "repairs_waiting",
                "Blocks and stripes in line to be mended or trimmed",
            ),
            claims: add(&mut registry, "claims", "Claims from payers, by outcome: taken or refused"),
            settlements: add(&mut registry, "settlements", "Transactions that drew on a claim"),
            settlement_rounds: add(
                &mut registry,
                "settlement_rounds",
                "Rounds of settlement that got through every line",
            ),
            settlement_failures: add(
                &mut registry,
                "settlement_failures",
                "Rounds of settlement that failed, or in which a transaction did",
            ),
            pledges: add(&mut registry, "pledges", "Pledges taken from staked Drops"),
            bytes_relayed: add(&mut registry, "relayed_bytes", "Block bytes fetched from peers for Clouds"),
            wrong_answers: add(&mut registry, "wrong_answers", "Answers from peers that failed their checks"),
            notices: add(&mut registry, "notices", "Revocations, deletions and evidence that were verified and logged"),
            files_copied: add(&mut registry, "files_copied", "Files copied to peers"),
            registry,
        }
    }

    /// The OpenMetrics text.
    pub fn render(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).expect("a String takes any text");
        text
    }
}
