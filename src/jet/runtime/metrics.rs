//! What `/metrics` shows.

use std::sync::atomic::AtomicU64;

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::Registry,
};

use super::alerts::Alerts;

/// A counter with one label.
type Labelled = Family<[(&'static str, &'static str); 1], Counter>;

macro_rules! metrics {
    ($($field:ident: $kind:ty = $name:literal, $help:literal;)+) => {
        pub struct Metrics {
            registry: Registry,
            pub alerts: Alerts,
            $(pub $field: $kind,)+
        }

        impl Default for Metrics {
            fn default() -> Self {
                let registry = Registry::with_prefix("safecloud");
                let mut metrics = Self { registry, alerts: Alerts::default(), $($field: <$kind>::default(),)+ };
                metrics.registry.register("alerts", "1 while an alert is raised", metrics.alerts.0.clone());
                $(metrics.registry.register($name, $help, metrics.$field.clone());)+
                metrics
            }
        }
    };
}

metrics! {
    unreadable_files: Gauge = "unreadable_files", "Files with a block that no Drop at hand can give";
    own_drop_departures: Counter = "own_drop_departures", "Times that the Jet's own Drop left";
    hold_seconds: Gauge = "hold_seconds", "How much longer the Jet frees no space, since its index may be behind its Drops";
    drops: Gauge = "drops", "Drops connected, the Jet's own included";
    drops_by_kind: Family<[(&'static str, &'static str); 1], Gauge> = "drops_by_kind", "Drops connected, by kind; and the regulars that are away";
    bytes_to_tabs: Counter = "bytes_to_tabs", "Block bytes sent to Drops that are not steady";
    bytes_from_tabs: Counter = "bytes_from_tabs", "Block bytes got from them";
    tab_budget: Gauge = "tab_budget_bytes", "What repairing tabs' copies may move in a day";
    tab_spending: Gauge = "tab_spent_bytes", "What it has moved in the last day";
    share_on_tabs: Gauge<f64, AtomicU64> = "share_on_tabs", "The share of what is stored that tabs alone could give back";
    groups_examined: Counter = "groups_examined", "Times that upkeep looked at a block's replicas, or a stripe";
    clouds: Gauge = "clouds", "Clouds connected";
    requests: Labelled = "requests", "Requests from Clouds, by outcome: ok or an error code";
    refused: Counter = "refused_connections", "Connections refused by a limit or at the handshake";
    bytes_stored: Counter = "stored_bytes", "Block bytes taken from Clouds and made durable";
    bytes_served: Counter = "served_bytes", "Block bytes sent to Clouds";
    bytes_direct: Counter = "direct_bytes", "Block bytes that Drops say they have sent straight to readers, or to other tabs";
    drive_swaps: Counter = "drive_swaps", "Times that a Cloud has changed a drive";
    bad_copies: Counter = "bad_copies", "Copies that a Drop had lost or damaged when asked for them";
    audits_passed: Counter = "audits_passed", "Audits that a Drop passed";
    audits_failed: Counter = "audits_failed", "Audits that a Drop failed";
    repaired_blocks: Counter = "repaired_blocks", "Copies and parity blocks made again";
    repair_bytes: Counter = "repair_bytes", "Bytes read and written by repairs";
    stripes_made: Counter = "stripes_made", "Stripes encoded and placed";
    records_restored: Counter = "records_restored", "Records that the index lacked and a Drop had";
    repairs_waiting: Gauge = "repairs_waiting", "Blocks and stripes in line to be repaired or trimmed";
    claims: Labelled = "claims", "Claims from payers, by outcome: taken or refused";
    settlements: Counter = "settlements", "Transactions that drew on a claim";
    settlement_rounds: Counter = "settlement_rounds", "Rounds of settlement that got through every line";
    settlement_failures: Counter = "settlement_failures", "Rounds of settlement that failed, or in which a transaction did";
    pledges: Counter = "pledges", "Pledges taken from staked Drops";
    bytes_relayed: Counter = "relayed_bytes", "Block bytes fetched from peers for Clouds";
    wrong_answers: Counter = "wrong_answers", "Answers from peers that failed their checks";
    notices: Counter = "notices", "Revocations, deletions and evidence that were verified and logged";
    files_copied: Counter = "files_copied", "Files copied to peers";
}

impl Metrics {
    /// The OpenMetrics text.
    pub fn render(&self) -> String {
        let mut text = String::new();
        encode(&mut text, &self.registry).expect("a String takes any text");
        text
    }
}
