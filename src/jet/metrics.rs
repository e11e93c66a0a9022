//! What `/metrics` shows.

use prometheus_client::{
    encoding::text::encode,
    metrics::{counter::Counter, family::Family, gauge::Gauge},
    registry::{Metric, Registry},
};

/// A counter with one label.
type Labelled = Family<[(&'static str, &'static str); 1], Counter>;

pub struct Metrics {
    registry: Registry,
    pub drops: Gauge,
    pub clouds: Gauge,
    pub requests: Labelled,
    pub refused: Counter,
    pub bytes_stored: Counter,
    pub bytes_served: Counter,
    pub bad_copies: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("safecloud");
        Self {
            drops: add(&mut registry, "drops", "Drops connected, the Jet's own included"),
            clouds: add(&mut registry, "clouds", "Clouds connected"),
            requests: add(&mut registry, "requests", "Requests from Clouds, by outcome: ok or an error code"),
            refused: add(&mut registry, "refused_connections", "Connections refused by a limit or at the handshake"),
            bytes_stored: add(&mut registry, "stored_bytes", "Block bytes taken from Clouds and made durable"),
            bytes_served: add(&mut registry, "served_bytes", "Block bytes sent to Clouds"),
            bad_copies: add(&mut registry, "bad_copies", "Copies that a Drop had lost or damaged when asked for them"),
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
